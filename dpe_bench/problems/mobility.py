"""DPEMobility-v0: a test is an episode, and `hindsight` bounds it."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np

import solvers
from dpe_bench.problems import playing, service
from dpe_bench.problems.playing import TERMS, PlayResult, allocations_of, play, user_rows
from dpe_bench.problems.problem import Column, Columns, Problem, Row, ScoreDefinition, SolveOutputs
from dpe_gym import Episode, Scenario, evaluate_episode, load_scenario
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.observation import OBSERVATION_LIMIT
from dpe_gym.envs.mobility.observation import OWN, PER_SERVER, user_blocks
from dpe_gym.model.rollout import Replay
from dpe_gym.scenarios.parameters import MOBILITY_FIELDS
from dpe_gym.scenarios.problems import MOBILITY
from dpe_gym.support import files

MOVEMENT_FIELDS = [field for field in MOBILITY_FIELDS if field not in ("movement", "traces", "max_gap_s")]
_MIGRATIONS = Column(
    "migrations", "{:.2f}", "Migrations per user", per_user=True, heading="migrations per user"
)


def _links(observations: Floats32, n_users: int) -> Floats32:
    """A row of the entries PER_SERVER for each link in the observations."""
    return user_blocks(observations, n_users)[..., : -len(OWN)].reshape(-1, len(PER_SERVER))


def _has_negative_delay_or_load(frames: Floats32, n_users: int) -> bool:
    links = _links(frames, n_users)
    return bool(np.any(links[:, [PER_SERVER.index("migration_delay"), PER_SERVER.index("load")]] < 0))


def _saturated_by_actions(peaks: Floats32, scenario: Scenario) -> list[str]:
    loads = _links(peaks, scenario.n_users)[:, PER_SERVER.index("load")]
    return ["server load"] if loads.max() >= OBSERVATION_LIMIT else []


def _play(policy: solvers.Policy, episode: Episode) -> PlayResult:
    """Play a policy, and drop its bound: a bound on one slot is none on the episode."""
    return play(policy, episode)._replace(upper_bound=None)


def _hindsight(episode: Episode, **options: Any) -> PlayResult:
    playing.check_hindsight_options(options)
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


def _moved(episode: Episode, played: PlayResult) -> np.ndarray:
    """(T, N), true where a user changes its server."""
    servers = [episode.first_server, *(allocation.server for allocation in allocations_of(played))]
    return np.diff(servers, axis=0) != 0


def _measure(episode: Episode, played: PlayResult | None) -> Row:
    if played is None:
        nothing = {"migrations": 0, "slot_dpe": [0.0] * episode.n_slots}
        return nothing | service.measure(service.all_dropped(episode.data_bits))
    allocations = allocations_of(played)
    tasks = service.tasks_of_slots(episode.data_bits, allocations, evaluate_episode(episode, allocations))
    return service.measure(tasks) | {
        "migrations": int(_moved(episode, played).sum()),
        "slot_dpe": [round(slot.dpe, 6) for slot in played.record],
    }


def _notes(methods: Collection[str], fields: Row) -> list[str]:
    notes = [
        "DPE is the mean for a slot, and migrations are counted over an episode. "
        "hindsight is no policy: it knows the whole episode beforehand."
    ]
    if "optimal" in methods:
        notes.append("optimal maximises the present slot's DPE, with no regard for later slots.")
    if "learned_mpc" in methods:
        notes.append("learned_mpc is given this scenario's training episodes, and remembers earlier slots.")
    return [*notes, service.SLOT_NOTE]


def _document(episode: Episode, played: PlayResult) -> Row:
    """The content of solution.json, in which the DPE, its bound and the time are sums over the slots."""
    return {
        "format": files.FORMAT,
        "allocations": [allocation.to_dict() for allocation in allocations_of(played)],
        **{term: sum(getattr(slot, term) for slot in played.record) for term in TERMS},
        "upper_bound": None if played.upper_bound is None else played.upper_bound * episode.n_slots,
        "status": played.status,
        "migrations": int(_moved(episode, played).sum()),
        "seconds": played.seconds * episode.n_slots,
    }


def _lines(episode: Episode, played: PlayResult) -> tuple[str, str, str]:
    count = _moved(episode, played).sum()
    moves = f"{count} migrations, {count / episode.n_users:.2f} per user"
    return f", {episode.n_slots} slots", ", summed over the slots", moves


def _table(episode: Episode, played: PlayResult) -> list[Row]:
    allocations, moved = allocations_of(played), _moved(episode, played)
    return [
        {"slot": slot, **row, "migrated": int(moved[slot, user])}
        for slot, result in enumerate(evaluate_episode(episode, allocations))
        for user, row in enumerate(user_rows(episode, allocations[slot], result))
    ]


def _map(episode: Episode, played: PlayResult) -> bytes:
    from dpe_gym.envs.mobility.rendering import animated_map  # loads matplotlib

    return animated_map(episode, allocations_of(played))


def movement_lines(scenario: Scenario) -> str:
    return f"""\
# movement = "{scenario.movement or "waypoints"}"  # waypoints, street_grid, gauss_markov, or your own model
# traces_file = "cars.xml"  # recorded movement, in place of the waypoints, speeds and sessions below
"""


PROBLEM = Problem(
    kind=MOBILITY,
    test_type=Episode,
    test_name="episode",
    draw=Scenario.sample_episode,
    suite_sizes=(20, 5),
    common_fields=("n_users", "n_servers", "slot_s"),
    decision_method="allocate",
    action_spaces=playing.action_spaces,
    is_impossible=_has_negative_delay_or_load,
    saturated_by_actions=_saturated_by_actions,
    play=_play,
    plan_of=playing.plan_of,
    replay=playing.replay,
    reference="hindsight",
    offline_solvers={"hindsight": _hindsight},
    baselines=("lookahead", "learned_mpc"),
    daur_runs=lambda scenario: scenario.episode_length,
    score=ScoreDefinition(
        "dpe", "server_dpe", "1 - (hindsight DPE - DPE) / hindsight server DPE", "hindsight", "server DPE"
    ),
    columns=lambda fields: Columns((_MIGRATIONS, *service.COLUMNS)),
    measure=_measure,
    notes=_notes,
    marks={"hindsight": "no policy", "optimal": "per slot", "learned_mpc": "fitted"},
    outputs=SolveOutputs("plan.csv", "map.gif", _document, _lines, _table, _map),
    scenario_file_lines=movement_lines,
    scenario_sections={"Movement, sessions and migration.": MOVEMENT_FIELDS},
)
