"""DPEMobility-v0: a test is an episode, and `hindsight` bounds it."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np

import solvers
from dpe_bench.problems import service
from dpe_bench.problems.playing import (
    TERMS,
    Played,
    allocations_of,
    check_hindsight_options,
    plan_of,
    play,
    replay,
    user_rows,
)
from dpe_bench.problems.problem import Column, Outputs, Problem, Row, Wording
from dpe_gym import Episode, Scenario, evaluate_episode, load_scenario
from dpe_gym.model.rollout import Replay
from dpe_gym.scenarios.problems import MOBILITY
from dpe_gym.support import files

_MIGRATIONS = Column(
    "migrations", "migrations_per_user", "migrations per user", "{:.2f}", "Migrations per user", per_user=True
)


def _scenario_for(episode: Episode, name: str) -> Scenario:
    names = "n_users", "n_servers", "state_bits", "link_bps", "slot_s"
    return load_scenario("commute", name=name, **{field: getattr(episode, field) for field in names})


def _play(policy: solvers.Policy, episode: Episode) -> Played:
    """A bound on each slot of one plan says nothing of other plans."""
    return play(policy, episode)._replace(upper_bound=None)


def _hindsight(episode: Episode, **options: Any) -> Played:
    check_hindsight_options(options)
    _warm_up()
    best = solvers.hindsight(episode, **options)
    played, n_slots = play(Replay(best.allocations), episode), episode.n_slots
    return played._replace(
        status=best.status, seconds=best.seconds / n_slots, upper_bound=best.upper_bound / n_slots
    )


@functools.cache
def _warm_up() -> None:
    """Load and compile the code of hindsight, so that times leave that out."""
    solvers.hindsight(load_scenario("commute", episode_length=2).sample_episode(0))


def _moved(episode: Episode, played: Played) -> np.ndarray:
    """(T, N), true where a user changes its server."""
    servers = [episode.first_server, *(allocation.server for allocation in allocations_of(played))]
    return np.diff(servers, axis=0) != 0


def _measure(episode: Episode, played: Played | None) -> Row:
    if played is None:
        nothing = {"migrations": 0, "slot_dpe": [0.0] * episode.n_slots}
        return nothing | service.measure(service.all_dropped(episode.data_bits))
    allocations = allocations_of(played)
    tasks = service.tasks_of_slots(episode.data_bits, allocations, evaluate_episode(episode, allocations))
    return service.measure(tasks) | {
        "migrations": int(_moved(episode, played).sum()),
        "slot_dpe": [round(slot.dpe, 6) for slot in played.record],
    }


def _notes(methods: Collection[str]) -> list[str]:
    notes = [
        "DPE is the mean for a slot, and migrations are counted over an episode. "
        "hindsight is no policy: it knows the whole episode beforehand."
    ]
    if "optimal" in methods:
        notes.append(
            "optimal is per slot here: the best for the present slot, with no regard for later ones."
        )
    return [*notes, service.SLOT_NOTE]


def _document(episode: Episode, played: Played) -> Row:
    """The DPE, its bound and the time are sums over the slots."""
    return {
        "format": files.FORMAT,
        "allocations": [allocation.to_dict() for allocation in allocations_of(played)],
        **{term: sum(getattr(slot, term) for slot in played.record) for term in TERMS},
        "upper_bound": None if played.upper_bound is None else played.upper_bound * episode.n_slots,
        "status": played.status,
        "migrations": int(_moved(episode, played).sum()),
        "seconds": played.seconds * episode.n_slots,
    }


def _lines(episode: Episode, played: Played) -> tuple[str, str, str]:
    count = _moved(episode, played).sum()
    moves = f"{count} migrations, {count / episode.n_users:.2f} per user"
    return f", {episode.n_slots} slots", ", summed over the slots", moves


def _table(episode: Episode, played: Played) -> list[Row]:
    allocations, moved = allocations_of(played), _moved(episode, played)
    return [
        {"slot": slot, **row, "migrated": int(moved[slot, user])}
        for slot, result in enumerate(evaluate_episode(episode, allocations))
        for user, row in enumerate(user_rows(episode, allocations[slot], result))
    ]


def _map(episode: Episode, played: Played) -> bytes:
    from dpe_gym.envs.mobility.rendering import animated_map  # loads matplotlib

    return animated_map(episode, allocations_of(played))


PROBLEM = Problem(
    kind=MOBILITY,
    test_type=Episode,
    draw=Scenario.sample_episode,
    suite_sizes=(20, 5),
    scenario_for=_scenario_for,
    common_fields=("n_users", "n_servers", "slot_s"),
    play=_play,
    plan_of=plan_of,
    replay=replay,
    daur_runs=lambda scenario: scenario.episode_length,
    reference="hindsight",
    oracles={"hindsight": _hindsight},
    rivals=("lookahead",),
    daur_when_large=False,
    columns=(_MIGRATIONS, *service.COLUMNS),
    measure=_measure,
    wording=Wording(
        test="episode",
        reference="hindsight",
        troubles="episodes had a decision that",
        failure="episode",
        notes=_notes,
        marks={"hindsight": "no policy", "optimal": "per slot"},
    ),
    outputs=Outputs(
        file_names={
            "table": "plan.csv",
            "map": "map.gif",
            "solution": "solution.json",
            "test": "episode.json",
        },
        document=_document,
        lines=_lines,
        table=_table,
        picture=_map,
    ),
)
