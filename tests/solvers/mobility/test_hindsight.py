import dataclasses
import itertools

import numpy as np
import pytest

import solvers
from dpe_gym import Episode, evaluate, evaluate_episode, load_scenario
from dpe_gym.model.episode import Playback
from dpe_gym.model.migration import transfer_s
from solvers.mobility.horizon import horizon_of
from solvers.mobility.paths import bound_and_paths, smoothed_bound
from solvers.optimal.links import PROFIT, RESPONSE_SIZE, link_tables, respond
from solvers.optimal.sharing import share_exactly
from tests.helpers import REFERENCE_EPISODES, random_allocation, wide_episode


def played(episode, allocate):
    playback, total = Playback(episode), 0.0
    while not playback.done:
        allocation = allocate(playback.instance)
        total += evaluate(playback.instance, allocation).dpe
        playback.advance(allocation.server)
    return total


def following(servers):
    slots = iter(servers)
    return lambda instance: share_exactly(instance, next(slots))


def horizon_for(episode):
    transfer = transfer_s(episode.state_bits, episode.link_bps)
    return horizon_of(Playback(episode).instance, episode.gain, episode.data_bits, transfer, episode.slot_s)


@pytest.mark.parametrize("case", REFERENCE_EPISODES, ids=range(len(REFERENCE_EPISODES)))
def test_reference_episodes(case):
    episode, local, remote = (
        Episode.from_dict(case["episode"]),
        sum(case["best"]["local_dpe"]),
        sum(case["best"]["server_dpe"]),
    )
    plan = solvers.hindsight(episode)
    assert plan.upper_bound >= local + remote and plan.dpe >= local + 0.99 * remote
    assert plan.dpe == pytest.approx(sum(slot.dpe for slot in evaluate_episode(episode, plan.allocations)))
    assert (plan.status == "optimal") == (plan.gap <= 2e-3)


@pytest.mark.parametrize("seed", range(30))
def test_no_method_and_no_random_plan_passes_the_bound(seed):
    episode, rng = wide_episode(seed), np.random.default_rng(seed)
    plan, scenario = solvers.hindsight(episode), load_scenario("commute", slot_s=episode.slot_s, state_bits=0)
    methods = ["stay", "a3", "hysteresis", "lookahead", "optimal", "greedy", "heuristic", "zero"]
    rivals = [played(episode, solvers.policy(method, scenario).allocate) for method in methods]
    assert plan.dpe >= max(rivals) - 0.01 * plan.server_dpe
    rivals.append(played(episode, lambda instance: random_allocation(instance, rng)))
    best = np.array([allocation.server for allocation in plan.allocations])
    for chance in (0.1, 0.1, 0.3, 1):
        others = rng.integers(episode.n_servers, size=best.shape)
        rivals.append(played(episode, following(np.where(rng.random(best.shape) < chance, others, best))))
    assert max(plan.dpe, *rivals) <= plan.upper_bound


@pytest.mark.parametrize("seed", range(100, 112))
def test_against_trying_every_plan(seed):
    episode = wide_episode(seed, max_slots=3, max_users=2, max_servers=2)
    plans = itertools.product(range(episode.n_servers), repeat=episode.n_slots * episode.n_users)
    best = max(played(episode, following(np.reshape(plan, (episode.n_slots, -1)))) for plan in plans)
    plan = solvers.hindsight(episode)
    assert plan.upper_bound >= best >= plan.dpe - 1e-7 * plan.server_dpe
    assert plan.dpe >= best - 0.01 * plan.server_dpe
    for limit in ({"work_limit": 0}, {"work_limit": 300}, {"time_limit": 0}):
        assert solvers.hindsight(episode, **limit).upper_bound >= best


@pytest.mark.parametrize("seed", range(12))
def test_the_shortest_path_is_the_best_of_all_of_a_users_plans(seed):
    episode, rng = wide_episode(seed, max_slots=5, max_users=1, max_servers=3), np.random.default_rng(seed)
    horizon = horizon_for(episode)
    prices, response = (
        10 ** rng.uniform(-3, 0, (episode.n_slots, episode.n_servers, 2)),
        np.empty(RESPONSE_SIZE),
    )

    def profit(servers):
        playback, total = Playback(episode), 0.0
        for slot, server in enumerate(servers):
            links, unit = link_tables(playback.instance)
            respond(
                links.table[server],
                links.servers[server],
                *prices[slot, server] * horizon.unit / unit,
                response,
            )
            total += response[PROFIT] * unit / horizon.unit
            playback.advance([server])
        return total

    best = max(map(profit, itertools.product(range(episode.n_servers), repeat=episode.n_slots)))
    bound, _ = bound_and_paths(horizon, prices, np.zeros((1, episode.n_servers)), 0.01)
    assert bound - prices.sum() == pytest.approx(best, abs=1e-8)


def test_the_smoothed_bounds_gradient():
    horizon = horizon_for(load_scenario("festival", n_users=6, episode_length=12).sample_episode(0))
    prices, step = np.full((12, 4, 2), 0.2), np.random.default_rng(0).normal(size=(12, 4, 2)) * 1e-4
    _, paths = bound_and_paths(horizon, prices, np.zeros((6, 4)), np.inf)
    score, gradient = np.empty(len(paths.nodes)), np.empty_like(prices)
    low, high, _ = (
        smoothed_bound(paths, horizon.servers, prices + sign * step, 0.2, score, gradient)
        for sign in (-1, 1, 0)
    )
    assert (high - low) / 2 == pytest.approx((gradient * step).sum(), rel=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_extreme_settings_keep_a_finite_bound(seed):
    episode = wide_episode(seed, decades=5)
    plan = solvers.hindsight(episode, work_limit=100_000)
    assert max(plan.dpe, played(episode, solvers.policy("heuristic").allocate)) <= plan.upper_bound < np.inf


@pytest.mark.parametrize(("scenario", "gap"), [("commute", 0.003), ("festival", 0.01)])
def test_presets_have_a_narrow_gap_and_repeat(scenario, gap):
    episode = load_scenario(scenario).sample_episode(0)
    first, second = solvers.hindsight(episode), solvers.hindsight(episode)
    assert 0 <= first.gap <= gap and (first.allocations, first.upper_bound) == (
        second.allocations,
        second.upper_bound,
    )
    stopped = solvers.hindsight(episode, work_limit=0)
    assert stopped.status == "work_limit" and stopped.dpe <= first.dpe <= stopped.upper_bound


def test_an_episode_with_nothing_to_earn_and_bad_input():
    episode = load_scenario("commute", n_users=3, episode_length=4).sample_episode(0)
    plan = solvers.hindsight(dataclasses.replace(episode, data_bits=np.zeros((4, 3))))
    assert (plan.status, plan.dpe, plan.upper_bound, plan.gap) == ("optimal", 0, 0, 0)
    with pytest.raises(ValueError, match="episode is a Instance"):
        solvers.hindsight(Playback(episode).instance)
    with pytest.raises(ValueError, match="gap is -1"):
        solvers.hindsight(episode, gap=-1)
    with pytest.raises(ValueError, match="limit for planning"):
        solvers.hindsight(load_scenario("commute", episode_length=1000, slot_s=0.25).sample_episode(0))
