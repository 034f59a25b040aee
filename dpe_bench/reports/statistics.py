"""Scores and ratios, with paired bootstrap intervals over the tests and training seeds."""

import collections
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dpe_bench.methods.specs import MethodSpec
from dpe_bench.problems.playing import TERMS
from dpe_bench.problems.problem import COST_OVER_BOUND, Column, ScoreDefinition
from dpe_bench.running.runner import BenchmarkConfig
from dpe_bench.running.runner import Rows as Rows
from dpe_gym.support.checks import Floats, Ints
from solvers.score import score
from solvers.solution import Status

RESAMPLES = 2_000
Estimate = dict[str, float | None]
NO_ESTIMATE: Estimate = {"value": None, "low": None, "high": None}


def estimate(statistic: Callable[[Ints, Ints], Floats], n_seeds: int, n_instances: int) -> Estimate:
    """A statistic and its 95% percentile interval, from resampling the seeds and the instances.

    `statistic` gets indices of seeds (..., S, 1) and of instances (..., 1, I). None stands for undefined.
    """
    from scipy import stats  # takes half a second

    seeds, instances = np.arange(n_seeds), np.arange(n_instances)

    def resampled(instances: Ints, seeds: Ints = seeds) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return statistic(seeds[..., :, None], instances[..., None, :])

    value, low, high = float(resampled(instances)), np.nan, np.nan
    if n_instances > 1 and np.isfinite(value):
        low, high = stats.bootstrap(
            (instances, seeds) if n_seeds > 1 else (instances,),
            lambda *indices, axis: np.nan_to_num(resampled(*indices), nan=value, posinf=value, neginf=value),
            vectorized=True,
            n_resamples=RESAMPLES,
            batch=max(500_000 // (n_seeds * n_instances), 1),
            method="percentile",
            rng=np.random.default_rng(0),
        ).confidence_interval
    found = {"value": value, "low": low, "high": high}
    return {name: float(number) if np.isfinite(number) else None for name, number in found.items()}


def column(rows: Rows, names: list[str], field: str) -> Floats:
    """One field of the named methods' results, of shape (seeds, tests); NaN where it has no value."""
    return np.array([[row.get(field) for row in rows[name]] for name in names], dtype=np.float64)


def values_of(rows: Rows, name: str, field: str) -> Floats:
    """One field of one method's results, of shape (tests,); 0 where it has no value."""
    return np.nan_to_num(column(rows, [name], field).ravel())


def best_and_scale(rows: Rows, reference: str, definition: ScoreDefinition) -> tuple[Floats, Floats]:
    """The best and the scale of the score, each of shape (instances,)."""
    return values_of(rows, reference, definition.best), values_of(rows, reference, definition.scale)


def instance_scores(rows: Rows, names: list[str], reference: str, definition: ScoreDefinition) -> Floats:
    """The score on each test, (seeds, tests). It is 1 where even the reference earns nothing."""
    best, scale = best_and_scale(rows, reference, definition)
    measured = column(rows, names, definition.measure.name)
    return np.nan_to_num(score(measured[..., None], best[:, None], scale[:, None]), nan=1.0)


def summarise(config: BenchmarkConfig, rows: Rows) -> dict[str, Any]:
    """The reference's own gap, and the methods: best first, and last those that have no score."""
    best, ranking = config.problem.reference, config.ranking
    measure, (_, scale) = ranking.measure.name, best_and_scale(rows, best, ranking)
    distance = ranking.sign * (values_of(rows, best, ranking.bound) - values_of(rows, best, measure))
    gaps = np.divide(distance, scale, out=np.zeros_like(distance), where=scale > 0)
    references = [name for name in (best, "daur") if name in rows]
    reference = {
        "method": best,
        "certified_gap": float((gaps * scale).sum() / (scale.sum() or 1)),
        "worst_certified_gap": float(gaps.max()),
        "statuses": {name: _statuses(rows, [name]) for name in references},
        "shipped": {name: _count(rows, [name], "shipped") for name in references},
    }
    baselines = list(config.problem.baselines)
    rules = [name for name, spec in config.listed.items() if spec.solver == name != best]
    if ranking is COST_OVER_BOUND and rules:
        reference["best_baseline"] = cheapest = min(
            rules, key=lambda name: values_of(rows, name, measure).mean()
        )
        baselines = list(dict.fromkeys([*baselines, cheapest]))
    methods = {label: _method(specs, rows, config, baselines) for label, specs in config.groups.items()}

    def rank(label: str) -> tuple[bool, float]:
        return methods[label]["error"] is not None, -ranking.sign * (methods[label][measure] or 0)

    ranked = sorted(methods, key=rank)
    return {"reference": reference, "methods": {label: methods[label] for label in ranked}}


def _statuses(rows: Rows, names: list[str]) -> dict[str, int]:
    return dict(collections.Counter(row["status"] for name in names for row in rows[name]).most_common())


def _count(rows: Rows, names: list[str], flag: str) -> int:
    return sum(flag in row for name in names for row in rows[name])


def _error(rows: Rows, names: list[str]) -> str | None:
    """The commonest status of the first seed that failed on every test, if one did."""
    for name in names:
        statuses = list(_statuses(rows, [name]))
        if all(Status(status).undecided for status in statuses):
            return statuses[0]
    return None


def _method(
    specs: list[MethodSpec], rows: Rows, config: BenchmarkConfig, baselines: list[str]
) -> dict[str, Any]:
    """A method's entry in summary.json."""
    names, n_users = [spec.name for spec in specs], config.scenario.n_users
    error, statuses = _error(rows, names), _statuses(rows, names)
    estimates: dict[str, Any] = {}
    # Under the objective "cost" these differ, and the score is that of the rewards.
    for definition in dict.fromkeys([config.problem.score, config.ranking]):
        estimates |= _estimates(rows, names, config.problem.reference, definition, baselines)
    if error is not None:
        estimates = {name: dict(NO_ESTIMATE) for name in estimates}
    results = [row for name in names for row in rows[name]]
    method = estimates | {term: float(column(rows, names, term).mean()) for term in TERMS}
    method |= _means(results, config.columns.all, n_users)
    by_class = collections.defaultdict(list)
    for result in results:
        for name, measures in result.get("classes", {}).items():
            by_class[name].append(measures)
    if by_class:
        method["classes"] = {
            name: _means(own, config.columns.service, n_users) for name, own in by_class.items()
        }
    return method | {
        "median_seconds": float(np.median(column(rows, names, "seconds"))),
        "shipped": _count(rows, names, "shipped"),
        "unmeasured": _count(rows, names, "unmeasured"),
        "picks_servers": _count(rows, names, "picks_servers") > 0,
        "saturated": sorted({name for result in results for name in result.get("saturated", ())}),
        "failed": sum(count for status, count in statuses.items() if Status(status).failed),
        "error": error,
        "statuses": statuses,
        "runs": {spec.name: spec.details for spec in specs},
    }


def _means(results: list[dict[str, Any]], columns: Sequence[Column], n_users: int) -> dict[str, float | None]:
    """The mean of each column, over the results that have a value for it.

    There is none if an earlier release left some results unmeasured: the rest would be another test set.
    """
    means: dict[str, float | None] = {}
    for own in columns:
        values = [result[own.name] for result in results if result[own.name] is not None]
        if any(own.name in result.get("unmeasured", ()) for result in results):
            values = []
        divisor = n_users if own.per_user else 1
        means[own.summary_key] = float(np.mean(values)) / divisor if values else None
    return means


def mean_of(values: Floats) -> Estimate:
    """The mean of values (seeds, tests) with its interval, leaving out NaN."""
    known, filled = np.isfinite(values), np.nan_to_num(values)

    def mean(seeds: Ints, tests: Ints) -> Floats:
        return filled[seeds, tests].sum(axis=(-2, -1)) / known[seeds, tests].sum(axis=(-2, -1))

    return estimate(mean, *values.shape)


def _estimates(
    rows: Rows, names: list[str], reference: str, definition: ScoreDefinition, baselines: list[str]
) -> dict[str, Any]:
    """A method's score, ratios and differences. Each is None if what it compares with did not run."""
    from scipy.stats import trim_mean

    name, measure = definition.column.name, definition.measure.name
    own = {term: np.nan_to_num(column(rows, names, term)) for term in (measure, "server_dpe")}
    best, scale = best_and_scale(rows, reference, definition)
    scores = instance_scores(rows, names, reference, definition)

    def pooled_score(seeds: Ints, tests: Ints) -> Floats:
        return score(own[measure][seeds, tests], best[tests], scale[tests]).mean(axis=-1)

    def interquartile_mean(seeds: Ints, tests: Ints) -> Floats:
        chosen = scores[seeds, tests]
        return trim_mean(chosen.reshape(*chosen.shape[:-2], -1), 0.25, axis=-1)

    def against(other: str, term: str, compare: Callable[[Floats, Floats], Floats]) -> Estimate | None:
        if other not in rows:
            return None
        theirs = values_of(rows, other, term)

        def paired(seeds: Ints, tests: Ints) -> Floats:
            return compare(own[term][seeds, tests].mean(-1), theirs[tests].mean(-1)).mean(-1)

        return estimate(paired, *scores.shape)

    def score_lead(baseline: str, seeds: Ints, tests: Ints) -> Floats:
        theirs = values_of(rows, baseline, measure)[tests]
        return pooled_score(seeds, tests) - score(theirs, best[tests], scale[tests]).squeeze(-1)

    found = {
        name: estimate(pooled_score, *scores.shape),
        f"{name}_iqm": estimate(interquartile_mean, *scores.shape),
        f"{measure}_ratio_to_daur": against("daur", measure, np.divide),
        "server_dpe_ratio_to_daur": against("daur", "server_dpe", np.divide),
        f"{measure}_minus_daur": against("daur", measure, np.subtract),
    }
    for baseline in baselines:
        lead = partial(score_lead, baseline)
        found[f"{name}_minus_{baseline}"] = estimate(lead, *scores.shape) if baseline in rows else None
        found[f"{measure}_minus_{baseline}"] = against(baseline, measure, np.subtract)
    return found
