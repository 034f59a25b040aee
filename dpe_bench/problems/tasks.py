"""DPETasks-v0: a test is a workload, and the score is the DPE over the bound of `hindsight`."""

import functools
import json
import time
from collections.abc import Collection
from typing import Any

import numpy as np
from gymnasium import spaces

import solvers
from dpe_bench.problems import mobility, service
from dpe_bench.problems.devices import copy_for_device
from dpe_bench.problems.playing import Plan, PlayResult, check_hindsight_options
from dpe_bench.problems.problem import Columns, Problem, Row, ScoreDefinition, SolveOutputs
from dpe_gym import Decision, Scenario, Workload, evaluate_workload, load_scenario, rollout
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.tasks import observation
from dpe_gym.model.dispatching import Dispatcher, WorkloadEvaluation
from dpe_gym.model.offloading import OPTION_NAMES
from dpe_gym.model.rollout import reset_if_able
from dpe_gym.model.workload import DEVICE, count_actions
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.support import files
from solvers.policies import TaskPolicy
from solvers.solution import OK

_TASK_FIELDS = ("arrival_s", "user", "data_bits", "utility", "deadline_s")


def _action_spaces(scenario: Scenario, per_user: bool) -> list[spaces.Space[Any]]:
    """The action spaces that a policy may have. A per-user policy has none, because a step is one task."""
    return [] if per_user else [spaces.Discrete(count_actions(scenario.n_servers, scenario.unit_sizes))]


def _has_impossible_negative(frames: Floats32, n_users: int) -> bool:
    """Only an action's reward can be negative, under the objective "cost"."""
    n_actions = frames.shape[1] // observation.PER_ACTION
    reward_entries = np.arange(n_actions) * observation.PER_ACTION + observation.REWARD_ENTRY
    return bool(np.any(np.delete(frames, reward_entries, axis=1) < 0))


def _saturated_by_actions(peaks: Floats32, scenario: Scenario) -> list[str]:
    """Which of backlog and demand the observation clipped, given the largest value of each entry."""
    n_entries = count_actions(scenario.n_servers, scenario.unit_sizes) * observation.PER_ACTION
    by_action, of_task = peaks[:n_entries].reshape(-1, observation.PER_ACTION), peaks[n_entries:]
    largest = {
        "backlog": max(by_action[:, observation.BACKLOG_ENTRY].max(), of_task[observation.DEVICES_ENTRY]),
        "demand": by_action[:, observation.DEMAND_ENTRY].max(),
    }
    return [name for name, value in largest.items() if value >= observation.HIGH]


class _Timed:
    """Plays a policy, and adds up the time of its decisions."""

    def __init__(self, policy: Dispatcher) -> None:
        self._policy, self._seconds = policy, 0.0
        self._of_devices: list[_Timed] = []

    @property
    def seconds(self) -> float:
        return self._seconds + sum(device.seconds for device in self._of_devices)

    def for_device(self, user: int) -> "_Timed":
        self._of_devices.append(_Timed(copy_for_device(self._policy, user)))
        return self._of_devices[-1]

    def reset(self) -> None:
        reset_if_able(self._policy)

    def dispatch(self, decision: Decision) -> int:
        began = time.perf_counter()
        action = self._policy.dispatch(decision)
        self._seconds += time.perf_counter() - began
        return action


def _play(policy: Dispatcher, workload: Workload) -> PlayResult:
    if isinstance(policy, TaskPolicy):
        _warm_up(policy.method)
    timed = _Timed(policy)
    played = _result_of(rollout(timed, workload), timed.seconds)
    return played._replace(status=policy.status) if isinstance(policy, TaskPolicy) else played


def _hindsight(workload: Workload, **options: Any) -> PlayResult:
    check_hindsight_options(options)
    _warm_up("hindsight")
    best = solvers.hindsight(workload, **options)
    played = _result_of(evaluate_workload(workload, best.actions), best.seconds)
    return played._replace(status=best.status, upper_bound=best.upper_bound)


@functools.cache
def _warm_up(method: str) -> None:
    """Load and compile the method's code, so that times leave that out."""
    scenario = load_scenario("sensors", n_users=4, n_servers=2, episode_length=2)
    if method == "hindsight":
        solvers.hindsight(scenario.sample_workload(0))
    else:
        rollout(solvers.policy(method, scenario), scenario.sample_workload(0))


def _result_of(result: WorkloadEvaluation, seconds: float) -> PlayResult:
    is_local = result.actions == DEVICE
    local_dpe, server_dpe = float(result.reward[is_local].sum()), float(result.reward[~is_local].sum())
    terms = {"dpe": result.dpe, "local_dpe": local_dpe, "server_dpe": server_dpe}
    n_tasks = len(result.actions)
    return PlayResult(terms, OK, seconds / max(n_tasks, 1), None, n_tasks, result)


def _replay(plan: Plan, workload: Workload) -> PlayResult:
    """Play stored actions, which a file pads to the length of its longest workload."""
    return _result_of(evaluate_workload(workload, plan["actions"][: workload.n_tasks]), 0.0)


def _measure(workload: Workload, played: PlayResult | None) -> Row:
    """The service over all tasks and for each class. A policy that failed has dropped every task."""
    rejections = np.full(workload.n_tasks, workload.n_actions - 1)
    result = evaluate_workload(workload, rejections) if played is None else played.record
    task_class, names = workload.classes()
    tasks = service.Tasks(workload.user, result.reward, result.dropped, result.delay_s, result.energy_j)
    classes = {name: service.measure(tasks.only(task_class == index)) for index, name in enumerate(names)}
    return service.measure(tasks) | {"classes": classes}


def _notes(methods: Collection[str]) -> list[str]:
    return [
        "DPE is the sum over a workload. Dropped tasks were rejected, late or without a link. "
        "Delay and energy are those of a task that was done, so dropping slow tasks lowers them. "
        "Jain's index is over the users' mean reward for a task. "
        "hindsight is no policy: it knows the whole workload beforehand."
    ]


def _document(workload: Workload, played: PlayResult) -> Row:
    return {
        "format": files.FORMAT,
        "actions": played.record.actions.tolist(),
        **played.terms,
        "upper_bound": played.upper_bound,
        "status": played.status,
        **_measure(workload, played),
        "seconds": played.seconds * workload.n_tasks,
    }


def _lines(workload: Workload, played: PlayResult) -> tuple[str, str, str]:
    """What `dpe solve` prints after the network's size, after the DPE, and on its last line."""
    found = _measure(workload, played)
    measures = [
        f"{one.heading} {one.format.format(found[one.name])}"
        for one in service.COLUMNS
        if found[one.name] is not None
    ]
    return f", {workload.n_tasks:,} tasks", ", summed over the tasks", ", ".join(measures)


def _table(workload: Workload, played: PlayResult) -> list[Row]:
    result, (task_class, names) = played.record, workload.classes()
    columns = {
        "task": np.arange(workload.n_tasks),
        "class": np.array(names, object)[task_class],
        **{name: getattr(workload, name) for name in _TASK_FIELDS},
        "action": result.actions,
        "server": workload.action_server[result.actions],
        "units": workload.action_units[result.actions],
        "dropped": result.dropped.astype(int),
        **{name: getattr(result, name) for name in ("start_s", "delay_s", "energy_j", "reward")},
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _schedule(workload: Workload, played: PlayResult) -> bytes:
    from dpe_gym.envs.common.rendering import png  # loads matplotlib
    from dpe_gym.envs.tasks.rendering import schedule_figure

    return png(schedule_figure(workload, played.record.actions))


def _scenario_file_lines(scenario: Scenario) -> str:
    return f"""{mobility.movement_lines(scenario)}
# Tasks. A server is server_units equal units, of which a task takes one of unit_sizes.
# server_units = {scenario.server_units}
# unit_sizes = {json.dumps(scenario.unit_sizes)}
# task_classes = {json.dumps(scenario.task_classes)}  # name, share, utility and deadline in seconds
"""


PROBLEM = Problem(
    kind=TASKS,
    test_type=Workload,
    test_name="workload",
    draw=Scenario.sample_workload,
    suite_sizes=(20, 5),  # workloads on a small and on a large scenario
    common_fields=("n_users", "n_servers", "server_units", "unit_sizes"),
    decision_method="dispatch",
    action_spaces=_action_spaces,
    is_impossible=_has_impossible_negative,
    saturated_by_actions=_saturated_by_actions,
    play=_play,
    plan_of=lambda played: {"actions": played.record.actions.astype(np.uint32)},
    replay=_replay,
    reference="hindsight",
    offline_solvers={"hindsight": _hindsight},
    baselines=("lookahead", "bid_price"),
    daur_runs=lambda scenario: scenario.episode_length,
    score=ScoreDefinition(
        "upper_bound", "upper_bound", "DPE / the upper bound of hindsight", "the bound", "upper bound"
    ),
    columns=lambda fields: Columns(service.COLUMNS),
    measure=_measure,
    notes=_notes,
    marks={"hindsight": "no policy"},
    outputs=SolveOutputs("tasks.csv", "schedule.png", _document, _lines, _table, _schedule),
    scenario_file_lines=_scenario_file_lines,
    scenario_sections={"Movement and sessions.": mobility.MOVEMENT_FIELDS, "Offloading.": OPTION_NAMES},
)
