"""Wrapping a user's function or model as a policy, which has `reset`, and `allocate` or `dispatch`."""

import copy
import dataclasses
import inspect
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from dpe_bench.methods.policy_caller import PolicyCaller
from dpe_bench.methods.sb3_models import SavedModel
from dpe_bench.problems import PROBLEMS
from dpe_bench.problems.devices import PerDevicePolicy, copy_for_device
from dpe_gym import Allocation, Decision, Instance, Scenario
from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.table import ENVS, user_blocks
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.support import checks
from solvers.optimal.sharing import share_exactly


@dataclasses.dataclass(frozen=True)
class PerUser:
    """What `per_user` returns."""

    act: Any


def per_user(act: Any) -> PerUser:
    """A decentralised policy as a method for `benchmark`. Tables mark it.

    `act` is called once for each user, with only what that agent of `dpe_gym.parallel_env` observes. It
    returns the user's block of the action, or its server as a whole number. It may be a function or an
    object with `predict`, shared by all users, or a list with one for each user, or a dict by agent name.

    On a task scenario, `act` is called for each task of its device, with `dpe_gym.aec_env`'s dict of
    `observation` and `action_mask`. If it has a parameter `action_masks` or a Box as its `observation_space`,
    it gets the array instead, and if it has `dispatch`, the Decision. Each device has its own memory.
    """
    return PerUser(act)


class ObservingPolicy:
    """Hands the env's observation to a function or a model, and decodes its action as the env would.

    An action of one whole number for each user names their servers, as under `solvers.ExactResources`.
    `sources` holds one function or model, or with `per_user` one for each user. With `as_dict`, a task's
    observation and mask come in a dict, as from `aec_env`.
    """

    def __init__(
        self, sources: list[Any], scenario: Scenario, *, per_user: bool, as_dict: bool = False
    ) -> None:
        self._scenario, self.per_user, self.picks_servers = scenario, per_user, False
        for source in {id(source): source for source in sources}.values():
            _check_source(source, scenario, per_user, as_dict)
        self._callers = [PolicyCaller(source) for source in sources]
        self._peaks = np.zeros(_observation_size(scenario, per_user=False), np.float32)  # since the reset
        self.remarks = _remarks(sources[0], self._callers[0], scenario, per_user)
        self._as_dict = as_dict
        if as_dict:
            self.remarks.append("is given aec_env's dict of observation and action_mask")
        self.is_normalised = isinstance(sources[0], SavedModel) and sources[0].normaliser is not None

    def reset(self) -> None:
        self._peaks[:] = 0
        for caller in self._callers:
            caller.reset()

    def allocate(self, instance: Instance) -> Allocation:
        observation = self._observe(instance)
        action = self._act_per_user(observation) if self.per_user else self._callers[0](observation)
        if _names_servers(action, instance.n_users):
            self.picks_servers = True
            return share_exactly(instance, checks.indices("server", action, instance.n_servers))
        return action_encoding.decode(instance, action)

    def for_device(self, user: int) -> "ObservingPolicy":
        """A copy with its own memory. The copies share the peaks, which no decision reads."""
        own = copy.copy(self)
        own._callers = [PolicyCaller(copy_for_device(self._callers[0].source, user))]
        return own

    def dispatch(self, decision: Decision) -> Any:
        observation, mask = self._observe(decision), decision.action_mask
        if self._as_dict:
            observation = {"observation": observation, "action_mask": mask.astype(np.int8)}
        action = self._callers[0](observation, mask)
        return action.item() if isinstance(action, np.ndarray) and action.size == 1 else action

    def saturated(self) -> list[str]:
        """The observed quantities that its own actions have driven to their bound since the reset."""
        return PROBLEMS[self._scenario.problem].saturated_by_actions(self._peaks, self._scenario)

    def _observe(self, state: Instance | Decision) -> Any:
        observation = ENVS[self._scenario.problem].observe(state, self._scenario)
        np.maximum(self._peaks, observation, out=self._peaks)
        return observation

    def _act_per_user(self, observation: Any) -> Any:
        views = user_blocks(observation, self._scenario)
        block = action_encoding.action_space(1, self._scenario.n_servers).shape
        # Copies, because a view would lead back to the other users' rows.
        actions = [np.asarray(call(view.copy())) for call, view in zip(self._callers, views, strict=True)]
        if all(action.shape == () and action.dtype.kind in "iu" for action in actions):
            return np.array(actions)
        for user, action in enumerate(actions):
            if action.shape != block:
                raise ValueError(
                    f"user_{user}'s action has shape {action.shape}; it must have shape {block}, "
                    "or be a server's index"
                )
        return np.concatenate(actions)


def as_policy(source: Any, scenario: Scenario, of_one_device: bool = False) -> Any:
    """The policy that plays `source` on the scenario. Raises ValueError if it clearly does not fit."""
    if isinstance(source, PerUser):
        sources = _for_each_user(source.act, scenario.n_users)
        if scenario.problem is not TASKS:
            return ObservingPolicy(sources, scenario, per_user=True)
        distinct = {id(one): one for one in sources}
        policies = {key: as_policy(one, scenario, of_one_device=True) for key, one in distinct.items()}
        return PerDevicePolicy([policies[id(one)] for one in sources])
    if inspect.isclass(source):
        raise _not_a_method(source)
    if hasattr(source, "check_size"):
        source.check_size(scenario.n_users, scenario.n_servers)
    needed = PROBLEMS[scenario.problem].decision_method
    if hasattr(source, needed):
        # Our agents observe through a scenario, which must be the one played, whatever they were loaded for.
        is_our_agent = hasattr(source, "observing") and hasattr(source, "algo")
        return source.observing(scenario) if is_our_agent else source
    for other in PROBLEMS.values():
        if hasattr(source, other.decision_method):
            raise ValueError(f"it has {other.decision_method}, and {scenario.problem.env_id} needs {needed}")
    as_dict = of_one_device and not _reads_arrays(source)
    return ObservingPolicy([source], scenario, per_user=False, as_dict=as_dict)


def observing_policies(policy: Any) -> list[ObservingPolicy]:
    """The policy, or those of its devices, as far as they wrap a function or a model."""
    parts = policy.policies if isinstance(policy, PerDevicePolicy) else [policy]
    return list(dict.fromkeys(part for part in parts if isinstance(part, ObservingPolicy)))


def _reads_arrays(source: Any) -> bool:
    """Whether a task policy was written for the single env's observation, and not for `aec_env`'s dict."""
    model = getattr(source, "__self__", source)
    if hasattr(model, "observation_space"):
        return not isinstance(model.observation_space, spaces.Dict)
    return PolicyCaller(source).takes_masks or hasattr(model, "dispatch")


def sb3_policy(model: SavedModel, scenario: Scenario) -> ObservingPolicy:
    """The policy of a saved model, whose spaces tell if it acts for one user, and if it stacks frames."""
    of_one_user = [space.shape for space in PROBLEMS[scenario.problem].action_spaces(scenario, True)]
    per_user = scenario.n_users > 1 and model.action_space.shape in of_one_user
    if (n_frames := _n_frames(model, scenario, per_user)) > 1:
        model = model.with_frames(n_frames)
    return ObservingPolicy([model] * (scenario.n_users if per_user else 1), scenario, per_user=per_user)


def _for_each_user(act: Any, n_users: int) -> list[Any]:
    if isinstance(act, Mapping):
        names = [f"user_{user}" for user in range(n_users)]
        if missing := [name for name in names if name not in act]:
            raise ValueError(f"it has no policy for {missing[0]}; it needs one for each of {n_users} users")
        return [act[name] for name in names]
    if isinstance(act, Sequence) and not isinstance(act, str):
        if len(act) != n_users:
            raise ValueError(f"it has {len(act)} policies; it needs one for each of {n_users} users")
        return list(act)
    return [act] * n_users


def _names_servers(action: Any, n_users: int) -> bool:
    try:
        array = np.asarray(action)
    except ValueError:
        return False
    return array.shape == (n_users,) and array.dtype.kind in "iu"


def _observation_size(scenario: Scenario, per_user: bool) -> int:
    (size,) = ENVS[scenario.problem].observation_space(scenario).shape
    return size // scenario.n_users if per_user else size


def _n_frames(model: SavedModel, scenario: Scenario, per_user: bool) -> int:
    """How many of the env's observations are stacked in the model's; 1 if it is no such stack."""
    space, frame = model.observation_space, _observation_size(scenario, per_user)
    if not isinstance(space, spaces.Box) or len(space.shape) != 1 or space.shape[0] % frame:
        return 1
    n_users = 1 if per_user else scenario.n_users
    if PROBLEMS[scenario.problem].may_observe_another_env(model, n_users, scenario.n_servers):
        return 1
    return space.shape[0] // frame


def _not_a_method(source: Any) -> ValueError:
    if isinstance(source, str):  # outside `per_user`, a name or a path has been resolved by now
        return ValueError(f"per_user got the text {source!r}; give it the policy, as from solvers.policy")
    return ValueError(
        f"it is a {type(source).__name__}; a method must be a name, a path, a function from "
        "observation to action, or an object with predict, allocate or dispatch"
    )


def _check_source(source: Any, scenario: Scenario, per_user: bool, as_dict: bool) -> None:
    """Raise ValueError unless it can be called, and any spaces that it states are the env's."""
    if inspect.isclass(source) or not (callable(source) or hasattr(source, "predict")):
        raise _not_a_method(source)
    env_id, allowed = scenario.problem.env_id, PROBLEMS[scenario.problem].action_spaces(scenario, per_user)
    need = f"{scenario.n_users} users x {scenario.n_servers} servers need"
    where = f"for each user in {env_id}" if per_user else f"in {env_id}"
    shape = (_observation_size(scenario, per_user),)
    own_space = getattr(source, "observation_space", None)
    if as_dict and isinstance(own_space, spaces.Dict):
        own_space = own_space.get("observation", own_space)
    own_shape = getattr(own_space, "shape", shape)
    if own_shape != shape:
        raise ValueError(f"its observation has shape {own_shape}; {need} {shape} {where}")
    actions = getattr(source, "action_space", None)
    if hasattr(actions, "shape") and _form_of(actions) not in map(_form_of, allowed):
        raise ValueError(f"its actions are {actions}; {need} {' or '.join(map(str, allowed))} {where}")


def _form_of(space: Any) -> tuple[Any, list[Any]]:
    """An action space's shape, and its numbers of choices if it is discrete."""
    return space.shape, np.ravel(getattr(space, "n", getattr(space, "nvec", []))).tolist()


def _remarks(source: Any, caller: PolicyCaller, scenario: Scenario, per_user: bool) -> list[str]:
    """What the notes say of how a method was trained and played. Each remark follows the method's label."""
    remarks, problem = [], PROBLEMS[scenario.problem]
    if caller.bounds is not None:
        low, high = caller.bounds
        remarks.append(
            f"acts from {low.min():g} to {high.max():g}, which is mapped to the env's -1 to 1 "
            "as by RescaleAction"
        )
    if caller.takes_masks and problem.decision_method == "dispatch":
        remarks.append("is given the action masks")
    if isinstance(source, SavedModel) and source.n_frames > 1:
        remarks.append(f"gets its last {source.n_frames} observations, stacked as by VecFrameStack")
    if _lacks_normaliser(source, scenario, per_user) or _expects_other_observations(source, scenario):
        remarks.append("seems trained on observations that a wrapper changed, but gets the env's own")
    model = getattr(source, "__self__", source)  # a user may pass model.predict
    discount = getattr(model, "gamma", None)
    if not problem.actions_affect_future and isinstance(discount, numbers.Real) and float(discount) > 0:
        remarks.append(
            f"was trained with the discount gamma={discount:g}, but in {scenario.problem.env_id} an action "
            "does not affect later steps, whose rewards only add noise: train it with gamma=0"
        )
    return remarks


def _lacks_normaliser(source: Any, scenario: Scenario, per_user: bool) -> bool:
    """Whether a saved model without a VecNormalize file last saw observations that the env never gives."""
    if not isinstance(source, SavedModel) or source.normaliser or source.last_observations is None:
        return False
    frames = source.last_observations.reshape(-1, _observation_size(scenario, per_user))
    return PROBLEMS[scenario.problem].is_impossible(frames, 1 if per_user else scenario.n_users)


def _expects_other_observations(source: Any, scenario: Scenario) -> bool:
    """Whether a model is attached to a VecNormalize, or has other bounds on its observations than the env."""
    normaliser = getattr(source, "get_vec_normalize_env", lambda: None)()
    if normaliser is not None and normaliser.norm_obs:
        return True
    space = getattr(source, "observation_space", None)
    env_limit = ENVS[scenario.problem].observation_space(scenario).high.max()
    return isinstance(space, spaces.Box) and bool(np.any(space.high != env_limit))
