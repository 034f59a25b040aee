"""`python -m dpe_bench.maintenance.transfer`: an agent against tuned rules, in worlds it has never seen."""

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


class Match(NamedTuple):
    """The agent and the best rule in one world. Each array has a DPE for each test episode."""

    world: str
    rule: str
    agent_dpe: Floats
    rule_dpe: Floats
    best_dpe: Floats
    best_server_dpe: Floats

    def score(self, dpe: Floats, tests: Ints | slice = slice(None)) -> Floats:
        return score(dpe[tests], self.best_dpe[tests], self.best_server_dpe[tests])

    def lead(self, tests: Ints) -> Floats:
        return self.score(self.agent_dpe, tests) - self.score(self.rule_dpe, tests)


def main(
    taxis: Annotated[Path | None, typer.Option(help="The taxis' trace; without it, no such row.")] = None,
    sumo: Annotated[Path | None, typer.Option(help="SUMO's floating-car file; likewise.")] = None,
    agent: Annotated[str, typer.Option(help="Any one method of dpe bench.")] = "gnn_mobile",
    out: Annotated[Path, typer.Option(help="It carries on here.")] = Path("results", "transfer"),
    jobs: Annotated[int, typer.Option(help="Worker processes; -1 for one on each core.")] = 1,
) -> None:
    """Tune the rules in each world, and print the agent's lead over the best of them."""
    traces = {name: path for name, path in {"taxis": taxis, "sumo": sumo}.items() if path is not None}
    matches = [play(agent, world, out / world.name, jobs) for world in transfer_worlds(traces)]
    table = table_of(agent, matches)
    files.write_atomically(out / "table.md", table.markdown())
    table.show()


def play(agent: str, world: Scenario, folder: Path, jobs: int) -> Match:
    """The best rule is the best on the test episodes, which favours the rules."""
    own_folder = folder / "agents" / files.digest(agent)[:8]
    agent_results = benchmark([agent], world, instances=TEST_EPISODES, out=own_folder, jobs=jobs, daur=False)
    (method,) = agent_results.summary["methods"].values()
    if method["error"] or method["failed"] or len(method["runs"]) > 1:
        raise ValueError(f"agent is {agent!r}; it must be one policy that plays all of {world.name}")
    rules = play_rules(world, folder, jobs)
    rule = next(name for name in rules.summary["methods"] if name in RULES)
    return Match(
        world.name,
        rule,
        agent_dpe=np.array([row["dpe"] for row in agent_results.rows]),
        rule_dpe=_column(rules, rule, "dpe"),
        best_dpe=_column(rules, "hindsight", "dpe"),
        best_server_dpe=_column(rules, "hindsight", "server_dpe"),
    )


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


def table_of(agent: str, matches: list[Match]) -> Table:
    rows = [[match.world, match.rule, *_cells([match])] for match in matches]
    header = ["world", "best rule", "its score", agent, "lead"]
    return Table(header, [*rows, ["mean", "", *_cells(matches)]], [], text_columns=2)


def _cells(matches: list[Match]) -> list[str]:
    """Means over the worlds. Episodes of one number share their seed, so they are resampled together."""

    def mean_lead(seeds: Ints, tests: Ints) -> Floats:
        return np.mean([match.lead(tests)[..., 0] for match in matches], axis=0)

    rule_score = np.mean([match.score(match.rule_dpe) for match in matches])
    agent_score = np.mean([match.score(match.agent_dpe) for match in matches])
    lead = estimate(mean_lead, 1, len(matches[0].agent_dpe))
    return [f"{rule_score:.4f}", f"{agent_score:.4f}", with_interval(lead, 4)]


def _column(results: Results, method: str, field: str) -> Floats:
    return np.array([row[field] for row in results.rows if row["method"] == method])


if __name__ == "__main__":
    typer.run(main)
