"""DPE-v0: a test is one instance, and `optimal` bounds it."""

import numpy as np

from dpe_bench.problems.playing import Played, play, user_rows
from dpe_bench.problems.problem import Outputs, Problem, Row, Wording
from dpe_gym import Instance, Scenario, evaluate, load_scenario
from dpe_gym.scenarios.problems import STATIC
from solvers.cache import solve_cached


def _scenario_for(instance: Instance, name: str) -> Scenario:
    return load_scenario(name=name, n_users=instance.n_users, n_servers=instance.n_servers)


def _solve_cached(method: str, instance: Instance) -> Played:
    solution = solve_cached(instance, method)
    return Played([solution], solution.status, solution.seconds, solution.upper_bound)


def _lines(instance: Instance, played: Played) -> tuple[str, str, str]:
    counts = np.bincount(played.allocations[0].server, minlength=instance.n_servers)
    loads = " ".join(map(str, counts)) if len(counts) <= 20 else f"{counts.min()} to {counts.max()}"
    return "", "", f"users per server: {loads}"


def _table(instance: Instance, played: Played) -> list[Row]:
    return user_rows(instance, played.allocations[0], evaluate(instance, played.allocations[0]))


def _map(instance: Instance, played: Played) -> bytes:
    from dpe_gym.envs import rendering  # loads matplotlib

    figure = rendering.new_figure()
    rendering.draw(figure, instance, played.allocations[0])
    return rendering.png(figure)


PROBLEM = Problem(
    kind=STATIC,
    test_type=Instance,
    draw=Scenario.sample,
    suite_sizes=(200, 20),
    scenario_for=_scenario_for,
    play=play,
    solve_cached=_solve_cached,
    decisions=lambda scenario: 1,
    reference="optimal",
    wording=Wording(
        test="instance",
        reference="the optimum",
        troubles="decisions",
        failure="decision",
        notes=lambda methods: [],
        marks={},
    ),
    outputs=Outputs(
        file_names={
            "table": "allocation.csv",
            "map": "map.png",
            "solution": "solution.json",
            "test": "instance.json",
        },
        document=lambda instance, played: played.slots[0].to_dict(),
        lines=_lines,
        table=_table,
        picture=_map,
    ),
)
