"""DPETasks-v0, single and natively batched."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.base_env import BaseEnv
from dpe_gym.envs.common.base_vector_env import BaseVectorEnv, Flags
from dpe_gym.envs.tasks.engine import DRAWN_AT_A_TIME, TaskEngine
from dpe_gym.envs.tasks.observation import observation_space
from dpe_gym.model.decision import Decision
from dpe_gym.model.dispatching import checked_action
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.draws import episode_keys
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DPETasksEnv(BaseEnv):
    """Send each arriving task to its device or to a share of a server, or reject it.

    A task holds its units until it is done, and later tasks wait. It earns its utility times its DPE only if
    it meets its deadline. A step is one task, and the episode terminates after the last. Delay and energy are
    the paper's formulas; the queues are not in the paper.

    ## Action

    `Discrete(M * L + 2)`, for M servers and L `unit_sizes`.

    | action        | the task                                                          |
    |---------------|-------------------------------------------------------------------|
    | 0             | runs on its device, after the device's earlier tasks              |
    | 1 + m * L + l | goes to server m, and takes `unit_sizes[l]` of its `server_units` |
    | the last      | is rejected or, with `cloud_bps`, goes to the cloud               |

    A task that would be late, or has no link, is dropped: it earns 0 and holds nothing. `action_masks()`
    marks the actions that do not end so, and the last action.

    ## Observation

    `Box(0, 10, (9 * (M * L + 2) + 5,), float32)`, clipped to those bounds: a block of 9 entries for each
    action, and then 5 more. T is how long a task of middle size computes on the smallest share of a
    mean server, and R is the reward of a task of mean utility whose only cost is a delay of T. Units count in
    multiples of the smallest share; a device is 1. Entries 1 to 6 are 0 for an action that is not in time,
    and rejection's block is all 0. The cloud's has only entries 0 and 1. Under the objective "cost", R is
    the mean cost of a drop, and the lower bound is -10.

    | entry | value                                                                                |
    |-------|--------------------------------------------------------------------------------------|
    | 0     | 1 if the task would be in time                                                       |
    | 1     | its reward / R                                                                       |
    | 2     | its wait / T                                                                         |
    | 3     | how long it would hold its units / T                                                 |
    | 4     | its units / 4                                                                        |
    | 5     | the unit-seconds that it would use, with those that stand idle until it starts / 2T  |
    | 6     | entry 5 times entry 7                                                                |
    | 7     | the queue's backlog, the mean time until its units are free / T                      |
    | 8     | the queue's offered load over about the last minute / twice its capacity             |
    | -5    | the mean backlog of all devices / T                                                  |
    | -4    | the task's size / the middle of the scenario's data range                            |
    | -3    | its utility / the mean utility                                                       |
    | -2    | its deadline / 2T                                                                    |
    | -1    | the time until tasks stop arriving / the scenario's duration                         |

    With a `status_interval_s`, one more entry follows these: the age of the last broadcast / the interval.
    Servers and other devices are then shown as at that broadcast, so waits, rewards and masks are estimates.
    A policy that remembers other devices' tasks could work out the true state, which this env cannot
    prevent. `rollout` and the benchmark do, by giving each device its own copy of the policy.

    ## Reward

    Under the objective "dpe", the reward is
    utility * preference * data_bits / (delay_weight * delay + energy_weight * energy), where the delay
    includes the wait. Under "cost", it is what the task saves against being dropped, and can be negative:
    utility * (drop_penalty * delay_weight * deadline - delay_weight * delay - energy_weight * energy).
    `info` holds the task's `delay_s` and `energy_j`, which are 0 if `dropped` is 1.

    ## Arguments

    Those of `DPEEnv`, with a task scenario: "sensors" (the default), another preset or your own.
    `reset(options={"workload": workload})` plays a given Workload with the env's numbers of users,
    servers and units. Its hardware and weights replace the env's, also those that it leaves at the paper's
    defaults, with a warning if you had set them. It is observed on the env's scales.
    A workload with no task takes one step, in which no action is in time.

    ## Versions

    - v0: the first.
    """

    metadata: dict[str, Any] = BaseEnv.metadata | {"render_fps": 30}
    engine: TaskEngine
    _engine_class = TaskEngine

    def __init__(
        self, scenario: ScenarioLike = "sensors", render_mode: str | None = None, **fields: Any
    ) -> None:
        super().__init__(scenario, render_mode, fields)
        self._n_actions = self.engine.layout.n_actions
        self.observation_space = observation_space(self.scenario)
        self.action_space = gym.spaces.Discrete(self._n_actions)
        self._action = np.zeros(1, np.int64)
        self._played: list[int] = []

    @property
    def decision(self) -> Decision:
        """The task and the queues that the latest observation describes."""
        _check_started(self._started)
        return self.engine.decision(0)

    def action_masks(self) -> Flags:
        """(A,), true for the actions that are in time, and for rejection."""
        _check_started(self._started)
        return self.engine.masks[0]

    def step(self, action: int | np.integer) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if not self._started or len(self._played) == self._length:
            raise gym.error.ResetNeeded("call reset() before step(), and after the last task")
        self._action[0] = action = checked_action(action, self._n_actions)
        observations, terms = self.engine.step(self._action)
        self._played.append(action)
        if self.render_mode == "human":
            self.render()
        reward, delay_s, energy_j, dropped = terms.ravel().tolist()
        info = {"delay_s": delay_s, "energy_j": energy_j, "dropped": dropped}
        return observations[0], reward, len(self._played) == self._length, False, info

    def _clear_history(self) -> None:
        self._played = []

    def _draw(self, figure: "Figure") -> None:
        _check_started(self._started)
        _draw_played(figure, self.engine, 0, self._played)


class DPETasksVectorEnv(BaseVectorEnv):
    """`num_envs` copies of `DPETasksEnv`, stepped by one call of the same kernel.

    It takes the arguments, seeds and reset options of `DPEVectorEnv`, with `workload` in place of `instance`.
    Workloads differ in length, so the envs terminate at different steps.
    """

    metadata: dict[str, Any] = BaseVectorEnv.metadata | {"render_fps": 30}
    engine: TaskEngine
    _engine_class = TaskEngine

    def __init__(
        self, num_envs: int = 1, scenario: ScenarioLike = "sensors", *args: Any, **kwargs: Any
    ) -> None:
        super().__init__(num_envs, scenario, *args, **kwargs)

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """The tasks and the queues that the latest observations describe."""
        return tuple(self.decision_at(row) for row in range(self.num_envs))

    def decision_at(self, row: int) -> Decision:
        """One of `decisions`."""
        _check_started(self._started)
        return self.engine.decision(range(self.num_envs)[row])

    def action_masks(self) -> Flags:
        """(B, A), true for the actions that are in time, and for rejection."""
        _check_started(self._started)
        return self.engine.masks

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Gymnasium's `call`, for "action_masks" and "decision": a tuple with each env's result."""
        checks.one_of("name to call", name, ["action_masks", "decision"])
        return tuple(self.action_masks(*args, **kwargs)) if name == "action_masks" else self.decisions

    def step(self, actions: Ints) -> tuple[Floats32, Floats, Flags, Flags, dict[str, Any]]:
        engine, playing = self.engine, self.playing
        all_playing = playing.all()
        self._check_may_step(all_playing)
        actions = self._as_actions(actions)
        if not all_playing:
            # The action of an env that is only being reset is ignored, so it may be out of range.
            actions[~playing] = engine.layout.n_actions - 1
        observations, terms = engine.step(actions)
        if not all_playing:
            terms *= playing
        for row, action in enumerate(actions.tolist() if self.render_mode else ()):
            self._last_moves.setdefault(row, []).append(action)
        finished = playing & ~self.playing
        terminated = finished & (engine.steps >= engine.lengths)
        truncated = finished & (engine.steps >= self._max_steps)
        observations, info = self._autoreset(observations, terms[1:], playing, finished)
        return observations, terms[0], terminated, truncated, info

    def _as_actions(self, given: Any) -> Ints:
        actions = np.asarray(given)
        if actions.shape != self._action_shape or actions.dtype.kind not in "iu":
            raise ValueError(
                f"actions has shape {actions.shape} and dtype {actions.dtype}; "
                f"it must be {self.num_envs} whole numbers"
            )
        return actions.astype(np.int64)

    def _begin(self, rows: Ints) -> None:
        """Few envs end in one step, so the workloads that the shared generator gives next are drawn early."""
        batch = min(DRAWN_AT_A_TIME, self.num_envs)
        if self.engine.n_drawn_ahead < len(rows) < batch and not self._own_generators:
            state = self.np_random.bit_generator.state
            upcoming = episode_keys(self.np_random, batch)
            self.np_random.bit_generator.state = state
            self.engine.draw_ahead(upcoming)
        super()._begin(rows)

    def _single_spaces(self) -> tuple[gym.Space, gym.Space]:
        return observation_space(self.scenario), gym.spaces.Discrete(self.engine.layout.n_actions)

    def _draw(self, figure: "Figure", row: int) -> None:
        _check_started(self._started)
        _draw_played(figure, self.engine, row, self._last_moves.get(row, []))


def _check_started(started: bool) -> None:
    if not started:
        raise gym.error.ResetNeeded("call reset() first: there is no task yet")


def _draw_played(figure: "Figure", engine: TaskEngine, row: int, played: list[int]) -> None:
    from dpe_gym.envs.tasks.rendering import draw_schedule  # loads matplotlib

    workload = engine.workload(row)
    draw_schedule(figure, workload, played[: workload.n_tasks])
