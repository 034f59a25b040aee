"""Scores and ratios, with paired bootstrap intervals over instances and training seeds."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np

from dpe_bench.methods.entrants import Entrant
from dpe_gym.support.checks import Floats, Ints
from solvers.score import score

RESAMPLES = 2_000
Rows = dict[str, list[dict[str, Any]]]


def estimate(
    statistic: Callable[[Ints, Ints], Floats], n_seeds: int, n_instances: int
) -> dict[str, float | None]:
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
    """Shape (seeds, instances)."""
    return np.array([[row[field] for row in rows[name]] for name in names], dtype=np.float64)


def instance_scores(rows: Rows, names: list[str]) -> Floats:
    """Shape (seeds, instances). Where there is no server DPE to be had, the score is 1."""
    optimum = (column(rows, ["optimal"], field)[..., None] for field in ("dpe", "server_dpe"))
    return np.nan_to_num(score(column(rows, names, "dpe")[..., None], *optimum), nan=1.0)


def summarise(groups: dict[str, list[Entrant]], rows: Rows) -> dict[str, Any]:
    """The reference's own gap, and the methods, best first."""
    dpe, server_dpe, bound = (
        column(rows, ["optimal"], field)[0] for field in ("dpe", "server_dpe", "upper_bound")
    )
    gaps = np.divide(bound - dpe, server_dpe, out=np.zeros_like(dpe), where=server_dpe > 0)
    reference = {
        "certified_gap": float((gaps * server_dpe).sum() / (server_dpe.sum() or 1)),
        "worst_certified_gap": float(gaps.max()),
        "statuses": {name: _statuses(rows, [name]) for name in ("optimal", "daur") if name in rows},
    }
    methods = {label: _method(members, rows) for label, members in groups.items()}
    return {
        "reference": reference,
        "methods": dict(sorted(methods.items(), key=lambda item: -item[1]["dpe"])),
    }


def _statuses(rows: Rows, names: list[str]) -> dict[str, int]:
    return dict(collections.Counter(row["status"] for name in names for row in rows[name]).most_common())


def _method(members: list[Entrant], rows: Rows) -> dict[str, Any]:
    from scipy.stats import trim_mean

    names = [entrant.name for entrant in members]
    own = {field: column(rows, names, field) for field in ("dpe", "local_dpe", "server_dpe")}
    optimum = [column(rows, ["optimal"], field)[0] for field in ("dpe", "server_dpe")]
    scores, shape = instance_scores(rows, names), own["dpe"].shape

    def pooled_score(seeds: Ints, tests: Ints) -> Floats:
        return score(own["dpe"][seeds, tests], optimum[0][tests], optimum[1][tests]).mean(axis=-1)

    def middle_score(seeds: Ints, tests: Ints) -> Floats:
        chosen = scores[seeds, tests]
        return trim_mean(chosen.reshape(*chosen.shape[:-2], -1), 0.25, axis=-1)

    def against_daur(
        field: str, compare: Callable[[Floats, Floats], Floats]
    ) -> dict[str, float | None] | None:
        if "daur" not in rows:
            return None
        daur = column(rows, ["daur"], field)[0]
        return estimate(
            lambda seeds, tests: compare(own[field][seeds, tests].mean(-1), daur[tests].mean(-1)).mean(-1),
            *shape,
        )

    statuses = _statuses(rows, names)
    return {
        "score": estimate(pooled_score, *shape),
        "score_iqm": estimate(middle_score, *shape),
        **{field: float(values.mean()) for field, values in own.items()},
        "dpe_ratio_to_daur": against_daur("dpe", np.divide),
        "server_dpe_ratio_to_daur": against_daur("server_dpe", np.divide),
        "dpe_minus_daur": against_daur("dpe", np.subtract),
        "median_seconds": float(np.median(column(rows, names, "seconds"))),
        "failed": sum(count for status, count in statuses.items() if status.startswith("failed")),
        "statuses": statuses,
        "runs": {entrant.name: entrant.details for entrant in members},
    }
