"""Calling a user's function or model: its keywords, its recurrent state and its action bounds."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from dpe_gym.model.rollout import reset_if_able


class PolicyCaller:
    """Calls a function, or an object with SB3's `predict`, with an observation and its keywords."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self._call = getattr(source, "predict", source)
        self._parameters = _parameters(self._call)
        has_options = any(one.kind is one.VAR_KEYWORD for one in self._parameters.values())
        self._is_model = hasattr(source, "predict")
        self._takes_any_keyword = self._is_model and has_options
        self._state: Any = None
        self._is_first_step = True
        self.takes_masks = getattr(source, "takes_masks", "action_masks" in self._parameters)
        self.bounds = _other_bounds(getattr(source, "action_space", None))

    def reset(self) -> None:
        self._state, self._is_first_step = None, True
        reset_if_able(self.source)

    def __call__(self, observation: Any, action_masks: Any = None) -> Any:
        masks = {"action_masks": action_masks} if self.takes_masks and action_masks is not None else {}
        action = self._call(observation, **self._keywords(), **masks)
        self._is_first_step = False
        if _is_action_and_state(action):
            action, self._state = action
        if hasattr(action, "detach"):
            action = action.detach().cpu().numpy()
        if self.bounds is not None:
            low, high = self.bounds
            action = 2 * (action - low) / (high - low) - 1
        return action

    def _keywords(self) -> dict[str, Any]:
        named, keywords = self._parameters, {}
        if self._takes_any_keyword or (self._is_model and "deterministic" in named):
            keywords["deterministic"] = True
        memory = {"state": self._state, "episode_start": np.array([self._is_first_step])}
        for name, value in memory.items():
            is_required = name in named and named[name].default is inspect.Parameter.empty
            is_accepted = name in named or (self._takes_any_keyword and self._state is not None)
            if is_required or (is_accepted and value is not None):
                keywords[name] = value
        return keywords


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    """The function's parameters after the first, which is the observation whatever its name."""
    try:
        return dict(list(inspect.signature(function).parameters.items())[1:])
    except (TypeError, ValueError):
        return {}


def _is_action_and_state(answer: Any) -> bool:
    """Whether a policy returned (action, state). A pair of plain numbers is the servers of two users."""
    return isinstance(answer, tuple) and len(answer) == 2 and not all(map(np.isscalar, answer))


def _other_bounds(space: Any) -> tuple[Any, Any] | None:
    """The bounds of a model trained under RescaleAction. Infinite ones need nothing, as the env clips."""
    if not isinstance(space, spaces.Box) or not space.is_bounded():
        return None
    if np.all(space.low == -1) and np.all(space.high == 1):
        return None
    return space.low, space.high
