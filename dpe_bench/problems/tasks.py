"""DPETasks-v0: a test is a workload, and the score is the DPE over the bound of `hindsight`."""

import functools
import time
from collections.abc import Collection
from typing import Any

import numpy as np

import solvers
from dpe_bench.problems import service
from dpe_bench.problems.playing import Plan, Played, check_hindsight_options
from dpe_bench.problems.problem import Outputs, Problem, Row, Wording, Yardstick
from dpe_gym import Decision, Scenario, Workload, evaluate_workload, load_scenario, rollout
from dpe_gym.model.dispatching import Dispatcher, WorkloadEvaluation
from dpe_gym.model.rollout import reset_if_able
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.support import files
from solvers.policies import TaskPolicy
from solvers.solution import OK

_COMMON_FIELDS = ("n_users", "n_servers", "server_units", "unit_sizes")


def _scenario_for(workload: Workload, name: str) -> Scenario:
    fields = {field: getattr(workload, field) for field in _COMMON_FIELDS}
    return load_scenario("sensors", name=name, **fields)


class _Timed:
    """Plays a policy, and adds up the time of its decisions."""

    def __init__(self, policy: Dispatcher) -> None:
        self._policy, self.seconds = policy, 0.0

    def reset(self) -> None:
        reset_if_able(self._policy)

    def dispatch(self, decision: Decision) -> int:
        began = time.perf_counter()
        action = self._policy.dispatch(decision)
        self.seconds += time.perf_counter() - began
        return action


def _play(policy: Dispatcher, workload: Workload) -> Played:
    if isinstance(policy, TaskPolicy):
        _warm_up(policy.method)
    timed = _Timed(policy)
    played = _played_as(rollout(timed, workload), timed.seconds)
    return played._replace(status=policy.status) if isinstance(policy, TaskPolicy) else played


def _hindsight(workload: Workload, **options: Any) -> Played:
    check_hindsight_options(options)
    _warm_up("hindsight")
    best = solvers.hindsight(workload, **options)
    played = _played_as(evaluate_workload(workload, best.actions), best.seconds)
    return played._replace(status=best.status, upper_bound=best.upper_bound)


@functools.cache
def _warm_up(method: str) -> None:
    """Load and compile its code, so that times leave that out."""
    scenario = load_scenario("sensors", n_users=4, n_servers=2, episode_length=2)
    if method == "hindsight":
        solvers.hindsight(scenario.sample_workload(0))
    else:
        rollout(solvers.policy(method, scenario), scenario.sample_workload(0))


def _played_as(result: WorkloadEvaluation, seconds: float) -> Played:
    local_dpe = float(result.reward[result.actions == 0].sum())
    terms = {
        "dpe": result.dpe,
        "local_dpe": local_dpe,
        "server_dpe": float(result.reward[result.actions > 0].sum()),
    }
    n_tasks = len(result.actions)
    return Played(terms, OK, seconds / max(n_tasks, 1), None, n_tasks, result)


def _replay(plan: Plan, workload: Workload) -> Played:
    """In a file, the actions are padded to the longest workload."""
    return _played_as(evaluate_workload(workload, plan["actions"][: workload.n_tasks]), 0.0)


def _measure(workload: Workload, played: Played | None) -> Row:
    """A policy that failed has dropped every task."""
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


def _document(workload: Workload, played: Played) -> Row:
    return {
        "format": files.FORMAT,
        "actions": played.record.actions.tolist(),
        **played.terms,
        "upper_bound": played.upper_bound,
        "status": played.status,
        **_measure(workload, played),
        "seconds": played.seconds * workload.n_tasks,
    }


def _lines(workload: Workload, played: Played) -> tuple[str, str, str]:
    found = _measure(workload, played)
    measures = [
        f"{one.heading} {one.format.format(found[one.name])}"
        for one in service.COLUMNS
        if found[one.name] is not None
    ]
    return f", {workload.n_tasks:,} tasks", ", summed over the tasks", ", ".join(measures)


def _table(workload: Workload, played: Played) -> list[Row]:
    result, (task_class, names) = played.record, workload.classes()
    columns = {
        "task": np.arange(workload.n_tasks),
        "class": np.array(names, object)[task_class],
        **{
            name: getattr(workload, name)
            for name in ("arrival_s", "user", "data_bits", "utility", "deadline_s")
        },
        "action": result.actions,
        "server": workload.action_server[result.actions],
        "units": workload.action_units[result.actions],
        "dropped": result.dropped.astype(int),
        **{name: getattr(result, name) for name in ("start_s", "delay_s", "energy_j", "reward")},
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _schedule(workload: Workload, played: Played) -> bytes:
    from dpe_gym.envs.common import rendering  # loads matplotlib
    from dpe_gym.envs.tasks import rendering as schedule

    figure = rendering.new_figure()
    schedule.draw_schedule(figure, workload, played.record.actions)
    return rendering.png(figure)


PROBLEM = Problem(
    kind=TASKS,
    test_type=Workload,
    draw=Scenario.sample_workload,
    suite_sizes=(20, 5),
    scenario_for=_scenario_for,
    common_fields=_COMMON_FIELDS,
    play=_play,
    plan_of=lambda played: {"actions": played.record.actions.astype(np.uint32)},
    replay=_replay,
    daur_runs=lambda scenario: scenario.episode_length,
    reference="hindsight",
    yardstick=Yardstick(
        best="upper_bound",
        scale="upper_bound",
        formula="DPE / the upper bound of {0}",
        best_name="the bound",
        scale_name="upper bound",
    ),
    oracles={"hindsight": _hindsight},
    rivals=("lookahead", "bid_price"),
    daur_when_large=False,
    columns=service.COLUMNS,
    measure=_measure,
    wording=Wording(
        test="workload",
        reference="hindsight",
        troubles="workloads had a decision that",
        failure="workload",
        notes=_notes,
        marks={"hindsight": "no policy"},
    ),
    outputs=Outputs(
        file_names={
            "table": "tasks.csv",
            "map": "schedule.png",
            "solution": "solution.json",
            "test": "workload.json",
        },
        document=_document,
        lines=_lines,
        table=_table,
        picture=_schedule,
    ),
)
