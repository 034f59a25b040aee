"""DPE-v0: a test is one instance, and `optimal` bounds it."""

from typing import Any

import numpy as np

from dpe_bench.problems import playing, service
from dpe_bench.problems.playing import PlayResult, allocations_of
from dpe_bench.problems.problem import Columns, Problem, Row, ScoreDefinition, SolveOutputs
from dpe_gym import Instance, Scenario, evaluate
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.mobility import observation as mobility
from dpe_gym.scenarios.problems import STATIC
from solvers.cache import solve_cached

_GAIN_LINES = """\
# gain_file = "gains.csv"  # or .npy; a row for each user, a column for each server
# gain_unit = "dB"  # or "linear"
"""


def _has_impossible_data_size(frames: Floats32, n_users: int) -> bool:
    data_sizes = frames[:, -n_users:]
    return bool(np.any(np.abs(data_sizes) > 1))


def _may_observe_mobility(model: Any, n_users: int, n_servers: int) -> bool:
    """A mobility observation is as long as five static ones, but all its users see the same server loads."""
    block = mobility.entries_per_user(n_servers)
    if model.observation_space.shape[0] % (n_users * block):
        return False
    if model.last_observations is None:
        return True
    loads = model.last_observations.reshape(-1, n_users, block)[..., mobility.PER_SERVER.index("load")]
    return bool(np.all(loads == loads[:, :1]))


def _measure(instance: Instance, played: PlayResult | None) -> Row:
    data_bits = instance.data_bits[None]
    if played is None:
        return service.measure(service.all_dropped(data_bits))
    allocations = allocations_of(played)
    return service.measure(service.tasks_of_slots(data_bits, allocations, [evaluate(instance, *allocations)]))


def _document(instance: Instance, played: PlayResult) -> Row:
    (solution,) = played.record
    return solution.to_dict()


def _lines(instance: Instance, played: PlayResult) -> tuple[str, str, str]:
    (allocation,) = allocations_of(played)
    counts = np.bincount(allocation.server, minlength=instance.n_servers)
    loads = " ".join(map(str, counts)) if len(counts) <= 20 else f"{counts.min()} to {counts.max()}"
    return "", "", f"users per server: {loads}"


def _table(instance: Instance, played: PlayResult) -> list[Row]:
    (allocation,) = allocations_of(played)
    return playing.user_rows(instance, allocation, evaluate(instance, allocation))


def _map(instance: Instance, played: PlayResult) -> bytes:
    from dpe_gym.envs.common import rendering  # loads matplotlib
    from dpe_gym.envs.static.rendering import draw

    figure, (allocation,) = rendering.new_figure(), allocations_of(played)
    draw(figure, instance, allocation)
    return rendering.png(figure)


PROBLEM = Problem(
    kind=STATIC,
    test_type=Instance,
    test_name="instance",
    draw=Scenario.sample,
    suite_sizes=(200, 20),
    common_fields=("n_users", "n_servers"),
    decision_method="allocate",
    action_spaces=playing.action_spaces,
    is_impossible=_has_impossible_data_size,
    may_observe_another_env=_may_observe_mobility,
    actions_affect_future=False,
    play=playing.play,
    plan_of=playing.plan_of,
    replay=playing.replay,
    solve_cached=lambda method, instance: playing.result_of_slots([solve_cached(instance, method)]),
    reference="optimal",
    offline_solvers={},
    daur_runs=lambda scenario: 1,
    daur_when_large=True,
    score=ScoreDefinition(
        "dpe", "server_dpe", "1 - (optimal DPE - DPE) / optimal server DPE", "optimal", "server DPE"
    ),
    columns=lambda fields: Columns(service.COLUMNS),
    measure=_measure,
    notes=lambda methods, fields: [service.SLOT_NOTE],
    marks={},
    outputs=SolveOutputs("allocation.csv", "map.png", _document, _lines, _table, _map),
    scenario_file_lines=lambda scenario: _GAIN_LINES,
    scenario_sections={},
)
