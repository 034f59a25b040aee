"""DPETasks-v0: a test is a workload, and `hindsight` bounds its DPE or its cost."""

import dataclasses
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
from dpe_bench.problems.playing import TERMS, Plan, PlayResult, check_hindsight_options
from dpe_bench.problems.problem import (
    COST_COLUMNS,
    Columns,
    Problem,
    Row,
    ScoreDefinition,
    SolveOutputs,
    minimises_cost,
)
from dpe_gym import Decision, Scenario, Workload, evaluate_workload, load_scenario, rollout
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.tasks import observation
from dpe_gym.model.dispatching import Dispatcher, WorkloadEvaluation
from dpe_gym.model.offloading import OPTION_NAMES, OffloadingOptions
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
    is_for_server = ~is_local & ~result.in_cloud
    local_dpe, server_dpe = float(result.reward[is_local].sum()), float(result.reward[is_for_server].sum())
    terms = {"dpe": result.dpe, "local_dpe": local_dpe, "server_dpe": server_dpe}
    n_tasks = len(result.actions)
    return PlayResult(terms, OK, seconds / max(n_tasks, 1), None, n_tasks, result)


def _replay(plan: Plan, workload: Workload) -> PlayResult:
    """Play stored actions, which a file pads to the length of its longest workload."""
    return _result_of(evaluate_workload(workload, plan["actions"][: workload.n_tasks]), 0.0)


def _columns(fields: Row) -> Columns:
    """The fields hold only the options that are set. With any of them, reports also say where tasks ran."""
    measures = service.COLUMNS + (service.PLACE_COLUMNS if fields.keys() & OPTION_NAMES else ())
    if minimises_cost(fields):
        return Columns(measures, COST_COLUMNS, terms=tuple(column.name for column in COST_COLUMNS))
    return Columns(measures, terms=(*TERMS, "cloud_dpe") if "cloud_bps" in fields else TERMS)


def _columns_of(workload: Workload) -> Columns:
    defaults = OffloadingOptions()
    options = {name: getattr(workload, name) for name in OPTION_NAMES}
    return _columns({name: value for name, value in options.items() if value != getattr(defaults, name)})


def _measure(workload: Workload, played: PlayResult | None) -> Row:
    """The service over all tasks and for each class. A policy that failed has dropped every task."""
    if played is None:
        rejections = np.full(workload.n_tasks, workload.n_actions - 1)
        result = evaluate_workload(dataclasses.replace(workload, cloud_bps=None), rejections)
    else:
        result = played.record
    compared = result.reward if result.cost is None else result.cost
    tasks = service.Tasks(workload.user, compared, result.dropped, result.delay_s, result.energy_j)
    places = result.on_device, result.on_server, result.in_cloud

    def service_of(chosen: np.ndarray) -> Row:
        row = service.measure(tasks.only(chosen))
        for column, ran_there in zip(service.PLACE_COLUMNS, places, strict=True):
            row[column.name] = float(ran_there[chosen].mean()) if chosen.any() else None
        return row

    task_class, names = workload.classes()
    found = service_of(np.full(workload.n_tasks, True))
    found["classes"] = {name: service_of(task_class == index) for index, name in enumerate(names)}
    found["cloud_dpe"] = float(result.reward[result.in_cloud].sum())
    for name, total in _total_costs(result, played and played.upper_bound).items():
        found[name] = total / workload.n_tasks if total is not None and workload.n_tasks else None
    return found


def _total_costs(result: WorkloadEvaluation, upper_bound: float | None) -> Row:
    """The cost of all tasks and its lower bound, if that is the objective."""
    if result.cost is None:
        return {}
    cost = float(result.cost.sum())
    # A task's cost and reward add up to the cost of its drop, so both are equally far from their bounds.
    lower_bound = None if upper_bound is None else max(cost - (upper_bound - result.dpe), 0.0)
    return {"cost": cost, "cost_lower_bound": lower_bound}


def _notes(methods: Collection[str], fields: Row) -> list[str]:
    objective, compared = "DPE is the sum over a workload.", "reward"
    if minimises_cost(fields):
        objective = "A task's cost is its weighted delay and energy, or the drop penalty, times its utility."
        compared = "cost"
    notes = [
        f"{objective} Dropped tasks were rejected, late or without a link. "
        "Delay and energy are those of a task that was done, so dropping slow tasks lowers them. "
        f"Jain's index is over the users' mean {compared} for a task. "
        "hindsight is no policy: it knows the whole workload beforehand."
    ]
    if fields.keys() & OPTION_NAMES:
        notes.append("Device, server and cloud are the shares of all tasks that ran there.")
    if "status_interval_s" in fields:
        notes.append(
            "Each device plays its own copy of a method, on the last broadcast. Centralised methods, "
            "such as daur and lookahead, need every device's tasks and are left out."
        )
    return notes


def _document(workload: Workload, played: PlayResult) -> Row:
    """The content of solution.json, in which the DPE, the cost and their bounds are sums over the tasks."""
    found, columns = _measure(workload, played), _columns_of(workload)
    names = [column.name for column in columns.service]
    sums = played.terms | {"cloud_dpe": found["cloud_dpe"]} | _total_costs(played.record, played.upper_bound)
    return {
        "format": files.FORMAT,
        "actions": played.record.actions.tolist(),
        **{name: sums[name] for name in ("dpe", *columns.terms)},
        "upper_bound": played.upper_bound,
        "status": played.status,
        **{name: found[name] for name in names},
        "classes": {label: {name: own[name] for name in names} for label, own in found["classes"].items()},
        "seconds": played.seconds * workload.n_tasks,
    }


def _lines(workload: Workload, played: PlayResult) -> tuple[str, str, str]:
    found = _measure(workload, played)
    measures = [
        f"{one.heading} {one.format.format(found[one.name])}"
        for one in _columns_of(workload).service
        if found[one.name] is not None
    ]
    mean = f"; {found['cost']:.4g} for a task, drops included" if found.get("cost") else ""
    return f", {workload.n_tasks:,} tasks", f", summed over the tasks{mean}", ", ".join(measures)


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
    if workload.cycles_per_bit is not None:
        columns["cycles_per_bit"] = workload.cycles_per_bit
    if workload.cloud_bps is not None:
        columns["in_cloud"] = result.in_cloud.astype(int)
    if result.cost is not None:
        columns["cost"] = result.cost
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
#   A class may add cycles_per_bit and data_bits, each one value or a range:
#   ["video", 0.1, 5, "90 s", [100, 1000], ["1 MB", "3 MB"]]
# arrivals = "{scenario.arrivals or "poisson"}"  # poisson, bursts, periodic, or a model that you register
# tasks_file = "log.csv"  # recorded tasks, in place of the arrivals
# size_unit = "kbit"  # of that log's sizes, unless it states their unit
# objective = "{scenario.objective}"  # dpe, or cost for the weighted delay and energy
# cloud_bps = "0.3 Mbps"  # the link to a cloud, which takes the place of rejection; none by default
# serial_uploads = {json.dumps(scenario.serial_uploads)}  # whether a device's uploads take turns on one radio
"""


PROBLEM = Problem(
    kind=TASKS,
    test_type=Workload,
    test_name="workload",
    draw=Scenario.sample_workload,
    suite_sizes=(20, 5),  # workloads on a small and on a large scenario
    common_fields=("n_users", "n_servers", "server_units", "unit_sizes", "objective", "status_interval_s"),
    option_fields=OPTION_NAMES,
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
    columns=_columns,
    measure=_measure,
    notes=_notes,
    marks={"hindsight": "no policy"},
    outputs=SolveOutputs("tasks.csv", "schedule.png", _document, _lines, _table, _schedule),
    scenario_file_lines=_scenario_file_lines,
    scenario_sections={
        "Movement and sessions.": mobility.MOVEMENT_FIELDS,
        "Arrivals.": ("task_rate_hz", "burst_factor", "burst_share", "burst_s"),
        "Offloading.": OPTION_NAMES,
    },
)
