"""DPE-v0: a test is one instance, and `optimal` bounds it."""

import numpy as np

from dpe_bench.problems import service
from dpe_bench.problems.playing import Played, allocations_of, plan_of, play, played_as, replay, user_rows
from dpe_bench.problems.problem import Outputs, Problem, Row, Wording
from dpe_gym import Instance, Scenario, evaluate, load_scenario
from dpe_gym.scenarios.problems import STATIC
from solvers.cache import solve_cached


def _scenario_for(instance: Instance, name: str) -> Scenario:
    return load_scenario(name=name, n_users=instance.n_users, n_servers=instance.n_servers)


def _solve_cached(method: str, instance: Instance) -> Played:
    return played_as([solve_cached(instance, method)])


def _measure(instance: Instance, played: Played | None) -> Row:
    data_bits = instance.data_bits[None]
    if played is None:
        return service.measure(service.all_dropped(data_bits))
    allocations = allocations_of(played)
    return service.measure(service.tasks_of_slots(data_bits, allocations, [evaluate(instance, *allocations)]))


def _lines(instance: Instance, played: Played) -> tuple[str, str, str]:
    counts = np.bincount(played.record[0].allocation.server, minlength=instance.n_servers)
    loads = " ".join(map(str, counts)) if len(counts) <= 20 else f"{counts.min()} to {counts.max()}"
    return "", "", f"users per server: {loads}"


def _table(instance: Instance, played: Played) -> list[Row]:
    return user_rows(instance, played.record[0].allocation, evaluate(instance, played.record[0].allocation))


def _map(instance: Instance, played: Played) -> bytes:
    from dpe_gym.envs.common import rendering  # loads matplotlib
    from dpe_gym.envs.static.rendering import draw

    figure = rendering.new_figure()
    draw(figure, instance, played.record[0].allocation)
    return rendering.png(figure)


PROBLEM = Problem(
    kind=STATIC,
    test_type=Instance,
    draw=Scenario.sample,
    suite_sizes=(200, 20),
    scenario_for=_scenario_for,
    play=play,
    plan_of=plan_of,
    replay=replay,
    solve_cached=_solve_cached,
    daur_runs=lambda scenario: 1,
    reference="optimal",
    columns=service.COLUMNS,
    measure=_measure,
    wording=Wording(
        test="instance",
        reference="the optimum",
        troubles="decisions",
        failure="decision",
        notes=lambda methods: [service.SLOT_NOTE],
        marks={},
    ),
    outputs=Outputs(
        file_names={
            "table": "allocation.csv",
            "map": "map.png",
            "solution": "solution.json",
            "test": "instance.json",
        },
        document=lambda instance, played: played.record[0].to_dict(),
        lines=_lines,
        table=_table,
        picture=_map,
    ),
)
