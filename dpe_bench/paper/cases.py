"""The unit of work: one case of an experiment, on one draw."""

import dataclasses
import json
import time
from typing import Any

import numpy as np

from dpe_gym import Instance, evaluate, load_scenario
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.support.threads import one_thread
from solvers.baselines import generator
from solvers.cache import solve_cached
from solvers.daur import starts
from solvers.daur.association import association_weights, relax, rounded
from solvers.daur.options import Options
from solvers.daur.rounding import ROUNDINGS

Result = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Case:
    """`method` is a solver, or "association" for one association step from a random start."""

    method: str
    fields: dict[str, Any] = dataclasses.field(default_factory=dict)  # on top of the paper's setting
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    effort: float = 1.0  # its number of draws, as a multiple of the run's

    def keys(self, draws: int) -> list[str]:
        count = max(round(draws * self.effort), 1)
        return [
            json.dumps([self.method, self.fields, self.options, draw], sort_keys=True)
            for draw in range(count)
        ]


def run_case(key: str) -> tuple[str, Result]:
    method, fields, options, draw = json.loads(key)
    instance = _instance(fields, draw)
    with one_thread():
        if method == "association":
            return key, _association(instance, Options(**options))
        solution = solve_cached(instance, method, **options).to_dict()
    return key, {name: solution[name] for name in ("dpe", "server_dpe", "seconds", "status", "history")}


def _instance(fields: dict[str, Any], draw: int) -> Instance:
    """The instance of a draw. At one size, its sites, fading and data do not depend on the other fields."""
    mixed = fields.pop("mixed_preference", False)
    instance = load_scenario("paper", **fields).sample(TEST_SEED + draw)
    if not mixed:
        return instance
    rng = generator(instance, 1)
    preferences = {name: getattr(instance, name) for name in ("user_preference", "server_preference")}
    return dataclasses.replace(
        instance, **{name: value * rng.random(value.shape) for name, value in preferences.items()}
    )


def _association(instance: Instance, options: Options) -> Result:
    """One association step from a random start, whose last relaxed solution is rounded in each way."""
    rng = generator(instance, 0)
    start, offer = starts.random(instance, rng)
    weights = association_weights(instance, start, offer, printed=False)
    steps = list(relax(instance, weights, options))
    roundings = {}
    for name, rounding in ROUNDINGS.items():
        began = time.perf_counter()
        server = rounding(steps[-1], weights, rng)
        seconds = time.perf_counter() - began
        result = evaluate(instance, rounded(instance, start, weights, steps[-1], server))
        roundings[name] = {"dpe": result.dpe, "server_dpe": result.server_dpe, "seconds": seconds}
    return {
        "roundings": roundings,
        "residuals": [step.rank_residual for step in steps],
        "fractional": bool(np.any(steps[-1].x.max(axis=1) < 0.99)),
        "status": "ok" if all(step.run.accurate for step in steps) else "inaccurate",
    }
