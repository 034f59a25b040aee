"""Fitting the rules' options on a scenario's validation episodes or workloads, and the file of them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from dpe_bench.methods.resolving import Groups
from dpe_bench.methods.specs import MethodSpec, solver_spec, with_options
from dpe_bench.problems import PROBLEMS
from dpe_bench.problems.playing import Test
from dpe_bench.running.trials import Trial, run_trial
from dpe_bench.running.workers import run_jobs
from dpe_gym import Scenario
from dpe_gym.model.record import portable_digest
from dpe_gym.scenarios.draws import VALIDATION_SEED
from dpe_gym.support import checks, files
from dpe_gym.support.progress import progress_bar
from solvers.table import TABLE


def tunable(scenario: Scenario) -> list[str]:
    """The names of the rules that have options to tune on this scenario's problem."""
    return [name for name, row in TABLE.items() if scenario.problem in row and row[scenario.problem].grids]


def tune(
    methods: Sequence[str], scenario: Scenario, count: int, jobs: int, dask: str | None
) -> dict[str, Any]:
    """The tuned file's content: for each rule its best options, and its mean DPE with and without them."""
    if not tunable(scenario):
        raise ValueError(
            f"scenario {scenario.name!r} {scenario.problem.trait}, and no method for it has options to tune"
        )
    checks.all_of("rule to tune", methods, tunable(scenario))
    draw = PROBLEMS[scenario.problem].draw
    tests = [draw(scenario, VALIDATION_SEED + number) for number in range(checks.integer("instances", count))]
    found = {method: _fit(method, scenario, tests, jobs, dask) for method in methods}
    settings = {"scenario": scenario.name, "scenario_content": _scenario_digest(scenario), "instances": count}
    return settings | {"methods": found}


def _fit(method: str, scenario: Scenario, tests: list[Test], jobs: int, dask: str | None) -> dict[str, Any]:
    """Coordinate search from the default options. A value must earn more to replace the best."""
    grids, digest = TABLE[method][scenario.problem].grids, _scenario_digest(scenario)
    with progress_bar(method, len(tests) * (1 + sum(map(len, grids.values())))) as bar:

        def dpe_of_tests(options: dict[str, Any]) -> Iterator[float]:
            spec = with_options(solver_spec(method, scenario), scenario, options)
            trials = (
                Trial(spec, test, number, preset=None, scenario_content=digest, fresh=False)
                for number, test in enumerate(tests)
            )
            for _, result in run_jobs(run_trial, trials, jobs, dask, digest):
                bar.advance()
                yield result["dpe"]

        best: dict[str, Any] = {}
        best_dpe = default_dpe = fmean(dpe_of_tests(best))
        for name, values in grids.items():
            for value in values:
                if (dpe := fmean(dpe_of_tests(best | {name: value}))) > best_dpe:
                    best, best_dpe = best | {name: value}, dpe
    return {"options": best, "dpe": best_dpe, "default_dpe": default_dpe}


def with_tuned_rules(groups: Groups, path: Path, tuned_on: Scenario, scenario: Scenario) -> Groups:
    """`groups`, with the options from the file that `dpe tune` wrote given to the rules that it names.

    The file must be for `tuned_on`. That is `scenario`, except in a sweep, where it is the base scenario.
    """
    document = files.read_json(path)
    with files.located(path):
        try:
            tuned = {method: dict(found["options"]) for method, found in document["methods"].items()}
            name, digest = document["scenario"], document["scenario_content"]
        except (KeyError, TypeError, AttributeError, ValueError):
            raise ValueError("it is not a file that dpe tune wrote") from None
        if digest != _scenario_digest(tuned_on):
            raise ValueError(
                f"it was tuned on other settings, those of {name!r}; run dpe tune on this scenario"
            )
        if not any(spec.solver in tuned for specs in groups.values() for spec in specs):
            raise ValueError(f"it has options for {', '.join(tuned)}, and none of them is among the methods")

        def with_its_options(spec: MethodSpec) -> MethodSpec:
            return with_options(spec, scenario, tuned[spec.solver]) if spec.solver in tuned else spec

        return {label: list(map(with_its_options, specs)) for label, specs in groups.items()}


def _scenario_digest(scenario: Scenario) -> str:
    return portable_digest(scenario)[:16]
