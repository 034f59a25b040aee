"""From a user's function or object to a policy, which has `reset`, and `allocate` or `dispatch`."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from dpe_bench.methods.actors import Actor
from dpe_bench.methods.zips import ZippedModel
from dpe_gym import Allocation, Decision, Instance, Scenario
from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.mobility import observation as observations
from dpe_gym.envs.table import ENVS, user_blocks
from dpe_gym.envs.tasks import observation
from dpe_gym.model.workload import count_actions
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS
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
    """
    return PerUser(act)


class ObservingPolicy:
    """Plays by observation and action, as in the env.

    An action of one whole number for each user names their servers, as under `solvers.ExactResources`.
    """

    def __init__(self, sources: list[Any], scenario: Scenario, *, per_user: bool) -> None:
        self._scenario, self.per_user, self.picks_servers = scenario, per_user, False
        for source in {id(source): source for source in sources}.values():
            _check_kind(source)
            self._check_spaces(source)
        self._actors = [Actor(source) for source in sources]
        self.remarks = _remarks(sources[0], self._actors[0], scenario, per_user)
        self.is_normalised = isinstance(sources[0], ZippedModel) and sources[0].normaliser is not None

    def reset(self) -> None:
        for actor in self._actors:
            actor.reset()

    def allocate(self, instance: Instance) -> Allocation:
        action = self._act(ENVS[self._scenario.problem].observe(instance, self._scenario))
        if _names_servers(action, instance.n_users):
            self.picks_servers = True
            return share_exactly(instance, checks.indices("server", action, instance.n_servers))
        return action_encoding.decode(instance, action)

    def _check_spaces(self, source: Any) -> None:
        _check_spaces(source, self._scenario, self.per_user)

    def _act(self, observation: Any) -> Any:
        if not self.per_user:
            return self._actors[0](observation)
        views = user_blocks(observation, self._scenario)
        block = _action_space(self._scenario, per_user=True).shape
        # Copies, because a view would lead back to the other users' rows.
        actions = [np.asarray(actor(view.copy())) for actor, view in zip(self._actors, views, strict=True)]
        if all(action.shape == () and action.dtype.kind in "iu" for action in actions):
            return np.array(actions)
        for user, action in enumerate(actions):
            if action.shape != block:
                raise ValueError(
                    f"user_{user}'s action has shape {action.shape}; it must have shape {block}, "
                    "or be a server's index"
                )
        return np.concatenate(actions)


class ObservingDispatcher(ObservingPolicy):
    """Plays tasks by observation and action. What has a parameter `action_masks` gets the masks too."""

    def dispatch(self, decision: Decision) -> Any:
        action = self._actors[0](observation.observe(decision, self._scenario), decision.action_mask)
        return action.item() if isinstance(action, np.ndarray) and action.size == 1 else action

    def _check_spaces(self, source: Any) -> None:
        scenario = self._scenario
        if self.per_user:
            raise ValueError(f"it decides per user, but in {scenario.problem.env_id} a step is one task")
        shape, actions = (
            _observation_shape(scenario, False),
            count_actions(scenario.n_servers, scenario.unit_sizes),
        )
        own_shape = getattr(getattr(source, "observation_space", None), "shape", shape)
        own_actions = getattr(source, "action_space", spaces.Discrete(actions))
        if own_shape != shape or getattr(own_actions, "n", None) != actions:
            raise ValueError(
                f"its observation has shape {own_shape} and its actions are {own_actions}; "
                f"{scenario.n_servers} servers need {shape} and Discrete({actions}) "
                f"in {scenario.problem.env_id}"
            )


# For each problem, the method of a policy that decides for itself, and the class that plays all others.
_PLAYED_BY = {
    STATIC: ("allocate", ObservingPolicy),
    MOBILITY: ("allocate", ObservingPolicy),
    TASKS: ("dispatch", ObservingDispatcher),
}


def as_policy(source: Any, scenario: Scenario) -> Any:
    """Refuses what can be told beforehand not to work."""
    method, observing = _PLAYED_BY[scenario.problem]
    if isinstance(source, PerUser):
        return observing(_for_each_user(source.act, scenario.n_users), scenario, per_user=True)
    if hasattr(source, "check_size") and not inspect.isclass(source):
        source.check_size(scenario.n_users, scenario.n_servers)
    if hasattr(source, method) and not inspect.isclass(source):
        # Our agents observe through a scenario, which must be the one played, whatever they were loaded for.
        return (
            source.observing(scenario) if hasattr(source, "observing") and hasattr(source, "algo") else source
        )
    for other in {"allocate", "dispatch"} - {method}:
        if hasattr(source, other) and not inspect.isclass(source):
            raise ValueError(f"it has {other}, and {scenario.problem.env_id} needs {method}")
    return observing([source], scenario, per_user=False)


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


def _observation_shape(scenario: Scenario, per_user: bool) -> tuple[int, ...]:
    if scenario.problem is TASKS:
        return observation.observation_shape(scenario)
    entries = ENVS[scenario.problem].observation_space(scenario).shape[0] // scenario.n_users
    return (entries if per_user else entries * scenario.n_users,)


def _action_space(scenario: Scenario, per_user: bool) -> spaces.Box:
    return action_encoding.action_space(1 if per_user else scenario.n_users, scenario.n_servers)


def zip_policy(model: ZippedModel, scenario: Scenario) -> ObservingPolicy:
    """Its action tells whether it plays one user, whose stack can be as long as the whole observation."""
    one_users_actions = (), _action_space(scenario, per_user=True).shape
    method, observing = _PLAYED_BY[scenario.problem]
    per_user = method == "allocate" and scenario.n_users > 1 and model.action_space.shape in one_users_actions
    if (n_frames := _n_frames(model, scenario, per_user)) > 1:
        model = model.with_frames(n_frames)
    return observing([model] * (scenario.n_users if per_user else 1), scenario, per_user=per_user)


def _n_frames(model: ZippedModel, scenario: Scenario, per_user: bool) -> int:
    """How many of the env's observations make up the model's. It is 1 where no number does."""
    space, (frame,) = model.observation_space, _observation_shape(scenario, per_user)
    if not isinstance(space, spaces.Box) or len(space.shape) != 1 or space.shape[0] % frame:
        return 1
    if scenario.problem is STATIC and _may_observe_mobility(model, scenario, per_user):
        return 1
    return space.shape[0] // frame


def _may_observe_mobility(model: ZippedModel, scenario: Scenario, per_user: bool) -> bool:
    """An observation with mobility is as long as five static ones, but all its users see the same loads."""
    n_users = 1 if per_user else scenario.n_users
    block = observations.entries_per_user(scenario.n_servers)
    if model.observation_space.shape[0] % (n_users * block):
        return False
    if model.last_observations is None:
        return True
    loads = model.last_observations.reshape(-1, n_users, block)[..., observations.PER_SERVER.index("load")]
    return bool(np.all(loads == loads[:, :1]))


def _check_kind(source: Any) -> None:
    if inspect.isclass(source) or not (callable(source) or hasattr(source, "predict")):
        raise ValueError(
            f"it is a {type(source).__name__}; a method must be a name, a path, a function from "
            "observation to action, or an object with predict, allocate or dispatch"
        )


def _check_spaces(source: Any, scenario: Scenario, per_user: bool) -> None:
    n_users, n_servers = scenario.n_users, scenario.n_servers
    needed = {
        "observation": _observation_shape(scenario, per_user),
        "action": _action_space(scenario, per_user).shape,
    }
    servers = spaces.Discrete(n_servers) if per_user else spaces.MultiDiscrete([n_servers] * n_users)
    for name, shape in needed.items():
        space = getattr(source, f"{name}_space", None)
        if name == "action" and isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            if space.shape != servers.shape or np.any(_choices(space) != n_servers):
                raise ValueError(f"its actions are {space}; picking servers here needs {servers}")
        elif getattr(space, "shape", shape) != shape:
            raise ValueError(
                f"its {name} has shape {getattr(space, 'shape', None)}; {n_users} users x {n_servers} "
                f"servers need {shape}{' for each user' if per_user else ''} in {scenario.problem.env_id}"
            )


def _choices(space: spaces.Discrete | spaces.MultiDiscrete) -> Any:
    return space.n if isinstance(space, spaces.Discrete) else space.nvec


def _remarks(source: Any, actor: Actor, scenario: Scenario, per_user: bool) -> list[str]:
    """What a reader of the table should know of how it was played. Each follows the method's label."""
    remarks = []
    if actor.bounds is not None:
        low, high = actor.bounds
        remarks.append(
            f"acts from {low.min():g} to {high.max():g}, which is mapped to the env's -1 to 1 "
            "as by RescaleAction"
        )
    if actor.takes_masks and scenario.problem is TASKS:
        remarks.append("is given the action masks")
    if isinstance(source, ZippedModel) and source.n_frames > 1:
        remarks.append(f"gets its last {source.n_frames} observations, stacked as by VecFrameStack")
    if _lacks_normaliser(source, scenario, per_user) or _expects_other_observations(source, scenario):
        remarks.append("seems trained on observations that a wrapper changed, but gets the env's own")
    return remarks


def _lacks_normaliser(source: Any, scenario: Scenario, per_user: bool) -> bool:
    """A zip does not save `norm_obs`, but its last observations may be ones that no env gives."""
    if not isinstance(source, ZippedModel) or source.normaliser or source.last_observations is None:
        return False
    frames = source.last_observations.reshape(-1, *_observation_shape(scenario, per_user))
    return _IS_IMPOSSIBLE[scenario.problem](frames, 1 if per_user else scenario.n_users)


def _has_impossible_data(frames: action_encoding.Floats32, n_users: int) -> bool:
    data_sizes = frames[:, -n_users:]
    return bool(np.any(np.abs(data_sizes) > 1))


def _has_negative_delay_or_load(frames: action_encoding.Floats32, n_users: int) -> bool:
    names, blocks = observations.PER_SERVER, observations.user_blocks(frames, n_users)
    links = blocks[..., : -len(observations.OWN)].reshape(-1, len(names))
    return bool(np.any(links[:, [names.index("migration_delay"), names.index("load")]] < 0))


def _has_negative_entry(frames: action_encoding.Floats32, n_users: int) -> bool:
    return bool(np.any(frames < 0))


_IS_IMPOSSIBLE = {
    STATIC: _has_impossible_data,
    MOBILITY: _has_negative_delay_or_load,
    TASKS: _has_negative_entry,
}
_HIGHEST = dict.fromkeys((STATIC, MOBILITY), observations.OBSERVATION_LIMIT) | {TASKS: observation.HIGH}


def _expects_other_observations(source: Any, scenario: Scenario) -> bool:
    normaliser = getattr(source, "get_vec_normalize_env", lambda: None)()
    if normaliser is not None and normaliser.norm_obs:
        return True
    space = getattr(source, "observation_space", None)
    return isinstance(space, spaces.Box) and bool(np.any(space.high != _HIGHEST[scenario.problem]))
