"""Fitting the rules' options on a scenario's validation episodes or workloads, and the file of them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from dpe_bench.methods.resolving import Groups
from dpe_bench.methods.specs import MethodSpec, needs_live_status, solver_spec, with_options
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
    names = [name for name, row in TABLE.items() if scenario.problem in row and row[scenario.problem].grids]
    return [name for name in names if not needs_live_status(name, scenario)]


def tune(
    methods: Sequence[str], scenario: Scenario, count: int, jobs: int, dask: str | None
) -> dict[str, Any]:
    """The tuned file's content: for each rule its best options, and its DPE or cost with and without."""
    if not tunable(scenario):
        raise ValueError(
            f"scenario {scenario.name!r} {scenario.problem.trait}, and no method for it has options to tune"
        )
    for method in TABLE.keys() & methods:
        solver_spec(method, scenario)  # says why, if it cannot play the scenario
    checks.all_of("rule to tune", methods, tunable(scenario))
    draw = PROBLEMS[scenario.problem].draw
    tests = [draw(scenario, VALIDATION_SEED + number) for number in range(checks.integer("instances", count))]
    found = {method: _fit(method, scenario, tests, jobs, dask) for method in methods}
    settings = {"scenario": scenario.name, "scenario_content": _scenario_digest(scenario), "instances": count}
    return settings | {"methods": found}


def _fit(method: str, scenario: Scenario, tests: list[Test], jobs: int, dask: str | None) -> dict[str, Any]:
    """Coordinate search from the default options. A value must do better to replace the best."""
    grids, digest = TABLE[method][scenario.problem].grids, _scenario_digest(scenario)
    ranking = PROBLEMS[scenario.problem].ranking({"objective": scenario.objective})
    measure = ranking.measure.name
    with progress_bar(method, len(tests) * (1 + sum(map(len, grids.values())))) as bar:

        def values_on_tests(options: dict[str, Any]) -> Iterator[float]:
            spec = with_options(solver_spec(method, scenario), scenario, options)
            trials = (
                Trial(spec, test, number, preset=None, scenario_content=digest, fresh=False)
                for number, test in enumerate(tests)
            )
            for _, result in run_jobs(run_trial, trials, jobs, dask, digest):
                bar.advance()
                yield result[measure] or 0.0  # a workload without tasks has no mean cost

        best: dict[str, Any] = {}
        best_mean = default_mean = fmean(values_on_tests(best))
        for name, values in grids.items():
            for value in values:
                mean = fmean(values_on_tests(best | {name: value}))
                if ranking.sign * (mean - best_mean) > 0:
                    best, best_mean = best | {name: value}, mean
    return {"options": best, measure: best_mean, f"default_{measure}": default_mean}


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
