"""`python -m dpe_bench.maintenance.transfer`: learned_mpc and an agent against tuned rules."""

from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import typer

from dpe_bench.benchmarking import benchmark
from dpe_bench.maintenance.transfer_worlds import transfer_worlds
from dpe_bench.reports.results import Results, with_interval
from dpe_bench.reports.statistics import estimate
from dpe_bench.reports.tables import Table
from dpe_bench.running.tuning import tune
from dpe_gym import Scenario
from dpe_gym.support import files
from dpe_gym.support.checks import Floats, Ints
from solvers.score import score

RULES = ("stay", "optimal", "a3", "hysteresis", "lookahead")
# Validation episodes for each rule that has options. lookahead takes 25 times as long as hysteresis.
TUNING_EPISODES = {"a3": 8, "hysteresis": 8, "lookahead": 3}
TEST_EPISODES = 12


class WorldResult(NamedTuple):
    """The results in one world. Each array has a DPE for each test episode."""

    world: str
    tuned_rule: str  # the best of RULES
    tuned_dpe: Floats
    mpc_dpe: Floats
    agent_dpe: Floats
    hindsight_dpe: Floats
    hindsight_server_dpe: Floats

    @property
    def best_rule_dpe(self) -> Floats:
        """That of the better of the tuned rule and learned_mpc."""
        return max(self.tuned_dpe, self.mpc_dpe, key=np.sum)

    def score(self, dpe: Floats, tests: Ints | slice = slice(None)) -> Floats:
        return score(dpe[tests], self.hindsight_dpe[tests], self.hindsight_server_dpe[tests])


def main(
    taxis: Annotated[Path | None, typer.Option(help="The taxis' trace; without it, no such row.")] = None,
    sumo: Annotated[Path | None, typer.Option(help="SUMO's floating-car file; likewise.")] = None,
    agent: Annotated[str, typer.Option(help="Any one method of dpe bench.")] = "gnn_mobile",
    out: Annotated[Path, typer.Option(help="It carries on here.")] = Path("results", "transfer"),
    jobs: Annotated[int, typer.Option(help="Worker processes; -1 for one on each core.")] = 1,
) -> None:
    """Tune the rules in each world, and compare learned_mpc and the agent with the best of them."""
    traces = {name: path for name, path in {"taxis": taxis, "sumo": sumo}.items() if path is not None}
    results = [play(agent, world, out / world.name, jobs) for world in transfer_worlds(traces)]
    table = table_of(agent, results)
    files.write_atomically(out / "table.md", table.markdown())
    table.show()


def play(agent: str, world: Scenario, folder: Path, jobs: int) -> WorldResult:
    """Play all methods in one world. The best rule is picked on the test episodes, which favours it."""
    agent_dpe, mpc_dpe = (play_method(method, world, folder, jobs) for method in (agent, "learned_mpc"))
    rules = play_rules(world, folder, jobs)
    rule = next(name for name in rules.summary["methods"] if name in RULES)
    return WorldResult(
        world.name,
        rule,
        tuned_dpe=_column(rules, rule, "dpe"),
        mpc_dpe=mpc_dpe,
        agent_dpe=agent_dpe,
        hindsight_dpe=_column(rules, "hindsight", "dpe"),
        hindsight_server_dpe=_column(rules, "hindsight", "server_dpe"),
    )


def play_method(name: str, world: Scenario, folder: Path, jobs: int) -> Floats:
    """One method's DPE on each test episode."""
    own_folder = folder / "agents" / files.digest(name)[:8]
    results = benchmark([name], world, instances=TEST_EPISODES, out=own_folder, jobs=jobs, daur=False)
    (method,) = results.summary["methods"].values()
    if method["error"] or method["failed"] or len(method["runs"]) > 1:
        raise ValueError(f"agent is {name!r}; it must be one policy that plays all of {world.name}")
    return np.array([row["dpe"] for row in results.rows])


def play_rules(world: Scenario, folder: Path, jobs: int) -> Results:
    tuned = folder / "tuned.json"
    if not tuned.exists():
        fits = [tune([rule], world, count, jobs, None) for rule, count in TUNING_EPISODES.items()]
        methods = {rule: found for fit in fits for rule, found in fit["methods"].items()}
        files.write_json(tuned, fits[0] | {"instances": TUNING_EPISODES, "methods": methods})
    return benchmark(
        [*RULES, "hindsight"],
        world,
        instances=TEST_EPISODES,
        out=folder / "rules",
        jobs=jobs,
        daur=False,
        tuned=tuned,
    )


def table_of(agent: str, worlds: list[WorldResult]) -> Table:
    rows = [[one.world, one.tuned_rule, *_cells([one])] for one in worlds]
    header = ["world", "tuned rule", "its score", "learned_mpc", "lead over it", agent, "lead over both"]
    return Table(header, [*rows, ["mean", "", *_cells(worlds)]], [], text_columns=2)


def _cells(worlds: list[WorldResult]) -> list[str]:
    """Means over the worlds. Episodes of one number share their seed, so they are resampled together."""

    def mean_score(field: str, tests: Ints | slice = slice(None)) -> Floats:
        return np.mean([one.score(getattr(one, field), tests) for one in worlds], axis=0)

    def lead(field: str, rival: str) -> str:
        def resampled(seeds: Ints, tests: Ints) -> Floats:
            return (mean_score(field, tests) - mean_score(rival, tests))[..., 0]

        return with_interval(estimate(resampled, 1, len(worlds[0].agent_dpe)), 4)

    tuned, mpc, agent = (f"{mean_score(field):.4f}" for field in ("tuned_dpe", "mpc_dpe", "agent_dpe"))
    return [tuned, mpc, lead("mpc_dpe", "tuned_dpe"), agent, lead("agent_dpe", "best_rule_dpe")]


def _column(results: Results, method: str, field: str) -> Floats:
    return np.array([row[field] for row in results.rows if row["method"] == method])


if __name__ == "__main__":
    typer.run(main)
