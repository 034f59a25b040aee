"""The last bit of a computed float differs between processors. Nothing may hang on it."""

import dataclasses

import numpy as np
import pytest

import solvers
from dpe_bench import benchmark, suite
from dpe_bench.running import shipped
from dpe_gym import load_scenario
from dpe_gym.model.record import portable_digest
from tests.helpers import DATA, sample


def nudged(record, *names):
    changed = {name: np.nextafter(getattr(record, name), np.inf) for name in names}
    return dataclasses.replace(record, **changed)


@pytest.mark.parametrize(
    ("method", "options"), [("random", {}), ("rucaa", {}), ("market", {"message_loss": 0.5, "rounds": 5})]
)
def test_a_seed_draws_the_same(method, options):
    servers = []
    for seed in range(10):
        here = sample("mixed", seed)
        found = [solvers.solve(one, method, **options) for one in (here, nudged(here, "gain", "data_bits"))]
        assert found[0].dpe == pytest.approx(found[1].dpe, rel=1e-6)
        servers.append(tuple(found[0].allocation.server))
    assert len(set(servers)) == 10


def test_a_run_carries_on(tmp_path):
    sites = np.random.default_rng(0).uniform(-900, 900, (2, 2))
    here = load_scenario(
        "commute", server_position_m=sites, n_users=3, episode_length=2, max_power_w="23 dBm"
    )

    def reused(scenario):
        methods = ["stay", solvers.policy("a3", scenario, margin_db=1)]
        results = benchmark(methods, scenario, instances=2, daur=False, out=tmp_path, progress=False)
        return results.summary["reused_results"]

    assert [reused(here), reused(nudged(here, "server_position_m", "max_power_w"))] == [0, 6]
    with pytest.raises(ValueError, match="different settings"):
        reused(load_scenario(here, server_position_m=sites + np.array([[0, 0], [0, 0.01]])))


def test_traces_count_to_the_centimetre_but_not_to_the_nanometre():
    scenario = load_scenario(DATA / "version_1_1/traces.toml")

    def shifted(metres):
        position = scenario.traces.position_m + metres
        traces = dataclasses.replace(scenario.traces, position_m=position)
        return portable_digest(dataclasses.replace(scenario, traces=traces))

    assert shifted(0) == shifted(1e-9) != shifted(0.01)


@pytest.mark.parametrize("method", ["hindsight", "lookahead"])
def test_shipped_plans_hold(method):
    episode = nudged(suite("commute")[0], "gain", "data_bits")
    assert shipped.find("commute", method, 0, episode) is not None
