"""The simple methods, and the closed forms they share with the others."""

import numpy as np

from dpe_gym import Allocation, Instance, Scenario
from dpe_gym.envs.common import action_encoding
from dpe_gym.model.allocation import BANDWIDTH, SERVER_CPU, stacked_ratios
from dpe_gym.model.formulas import evaluator
from dpe_gym.model.record import portable_text
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats, Ints
from solvers.solution import Outcome


def best_cpu_hz(instance: Instance, capacitance: Floats) -> Floats:
    """The speed at which a cycle costs least: faster saves less delay than it spends energy."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.cbrt(instance.delay_weight / (2 * instance.energy_weight * capacitance))


def best_user_cpu(instance: Instance) -> Floats:
    return np.minimum(best_cpu_hz(instance, instance.user_capacitance) / instance.user_cpu_hz, 1.0)


def best_gain(instance: Instance) -> Ints:
    return instance.gain.argmax(axis=1)


def resting_server(instance: Instance) -> Ints:
    """The server for users who earn nothing anywhere: their host, to avoid a migration, or the best gain."""
    return best_gain(instance) if instance.host is None else instance.host


def average_allocation(instance: Instance, server: Ints) -> Allocation:
    """The paper's starting point, which its baselines call "average"."""
    ones = np.ones(instance.n_users)
    share = ones / instance.n_users
    return Allocation(server, ones * min(0.5, instance.max_offload), ones / 2, share, ones, share, ones)


def generator(instance: Instance, seed: int) -> np.random.Generator:
    """A stream for this seed and this instance, so that one seed does not repeat its draws over a suite."""
    content = files.digest(
        portable_text("gain", instance.gain), portable_text("data_bits", instance.data_bits)
    )
    return np.random.default_rng([checks.integer("seed", seed, low=0), int(content[:16], 16)])


def random(instance: Instance, scenario: Scenario, *, seed: int = 0) -> Outcome:
    """What a uniformly random action of the env does."""
    shape = action_encoding.action_space(instance.n_users, instance.n_servers).shape
    return Outcome(action_encoding.decode(instance, generator(instance, seed).uniform(-1, 1, shape)))


def zero(instance: Instance, scenario: Scenario) -> Outcome:
    """What the env's zero action does, and so about what an untrained policy does."""
    shape = action_encoding.action_space(instance.n_users, instance.n_servers).shape
    return Outcome(action_encoding.decode(instance, np.zeros(shape)))


def rucaa(instance: Instance, scenario: Scenario, *, seed: int = 0) -> Outcome:
    """Random association, average allocation."""
    server = generator(instance, seed).integers(instance.n_servers, size=instance.n_users)
    return Outcome(average_allocation(instance, server))


def gucaa(instance: Instance, scenario: Scenario) -> Outcome:
    """Best-gain association, average allocation."""
    return Outcome(average_allocation(instance, best_gain(instance)))


def heuristic(instance: Instance, scenario: Scenario) -> Outcome:
    """Best-gain association, with equal shares."""
    return Outcome(_equal_shares(instance, best_gain(instance)))


def greedy(instance: Instance, scenario: Scenario) -> Outcome:
    """Place the users one by one under equal shares: next is the user and server that add most to the DPE."""
    server, active = resting_server(instance).copy(), instance.data_bits > 0
    ratios, wanted_cpu = stacked_ratios(_equal_shares(instance, server)), _wanted_cpu(instance)
    evaluate_ratios, hosts, waiting = evaluator(instance), np.arange(instance.n_servers), active.copy()

    def terms_on(host: int, load: int) -> Floats:
        """Each user's server term, if it were one of `load` users on this host."""
        ratios[BANDWIDTH], ratios[SERVER_CPU] = 1 / load, min(wanted_cpu[host], 1 / load)
        return evaluate_ratios(np.full(instance.n_users, host), ratios).server_terms

    # With one more user on a server: what each user would earn there (M, N), and what its members would lose.
    earned, lost = np.array([terms_on(host, 1) for host in hosts.tolist()]), np.zeros(instance.n_servers)
    favourite = np.where(waiting, earned, -1).argmax(axis=1)
    while waiting.any():
        host = int((earned[hosts, favourite] - lost).argmax())
        user = favourite[host]
        server[user], waiting[user] = host, False
        members = active & ~waiting & (server == host)
        crowded = terms_on(host, members.sum() + 1)
        lost[host] = (earned[host] - crowded)[members].sum()
        earned[host] = crowded
        outdated = favourite == user
        favourite[outdated] = np.where(waiting, earned[outdated], -1).argmax(axis=1)
    return Outcome(_equal_shares(instance, server))


def _equal_shares(instance: Instance, server: Ints) -> Allocation:
    """Equal bandwidth for the users with data, and each CPU at its best speed or an equal share."""
    active, ones = instance.data_bits > 0, np.ones(instance.n_users)
    equal = active / np.maximum(np.bincount(server, active), 1)[server]
    server_cpu = np.minimum(_wanted_cpu(instance)[server], equal)
    return Allocation(
        server, ones * instance.max_offload, ones / 2, equal, ones, server_cpu, best_user_cpu(instance)
    )


def _wanted_cpu(instance: Instance) -> Floats:
    """The share of each server that is twice the best speed, as half of it goes to each of the two stages."""
    return 2 * best_cpu_hz(instance, instance.server_capacitance) / instance.server_cpu_hz
