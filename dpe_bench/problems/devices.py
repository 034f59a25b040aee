"""Task policies whose devices each have their own memory."""

import collections
import copy
import inspect
from types import MethodType, ModuleType
from typing import Any

from dpe_gym import Decision, Scenario
from dpe_gym.model.dispatching import Dispatcher
from dpe_gym.model.rollout import reset_if_able
from dpe_gym.support import checks


class PerDevicePolicy:
    """Plays one policy for each device. A policy that several devices share is copied for each."""

    def __init__(self, policies: list[Dispatcher]) -> None:
        self.policies, self._playing = policies, policies

    def reset(self) -> None:
        n_devices = collections.Counter(map(id, self.policies))
        for policy in {id(policy): policy for policy in self.policies}.values():
            reset_if_able(policy)
        self._playing = [
            policy if n_devices[id(policy)] == 1 else copy_for_device(policy, user)
            for user, policy in enumerate(self.policies)
        ]

    def for_device(self, user: int) -> Dispatcher:
        return self._playing[user]

    def dispatch(self, decision: Decision) -> int:
        return self._playing[decision.user].dispatch(decision)


def copy_for_device(source: Any, user: int) -> Any:
    """A device's own copy of a policy, model or function: its `for_device(user)`, or else a deep copy."""
    if inspect.ismethod(source):
        return MethodType(source.__func__, copy_for_device(source.__self__, user))
    if callable(getattr(source, "for_device", None)):
        return source.for_device(user)
    parts = [source, *getattr(source, "__dict__", {}).values()]
    try:
        return copy.deepcopy(source, {id(part): part for part in parts if _keeps_no_memory(part)})
    except Exception as error:
        raise ValueError(
            f"each device plays its own copy of it, but copying raised {checks.cause_of(error)}; "
            "give it a method for_device(user) that returns a device's policy"
        ) from error


def _keeps_no_memory(part: Any) -> bool:
    """Whether devices may share it. An SB3 model returns its recurrent state, and may be huge."""
    home = getattr(getattr(part, "predict", None), "__module__", None) or ""
    return isinstance(part, Scenario | ModuleType) or home.startswith(("stable_baselines3.", "sb3_contrib."))
