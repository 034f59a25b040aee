"""The methods that optimise nothing, and the closed forms they share with the others."""

import numpy as np

from dpe_gym import Allocation, Instance
from dpe_gym.envs import coding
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


def average_allocation(instance: Instance, server: Ints) -> Allocation:
    """The paper's starting point, which its baselines call "average"."""
    ones = np.ones(instance.n_users)
    share = ones / instance.n_users
    return Allocation(server, ones * min(0.5, instance.max_offload), ones / 2, share, ones, share, ones)


def generator(instance: Instance, seed: int) -> np.random.Generator:
    """A stream for this seed and this instance, so that one seed does not repeat its draws over a suite."""
    content = files.digest(instance.gain.tobytes(), instance.data_bits.tobytes())
    return np.random.default_rng([checks.integer("seed", seed, low=0), int(content[:16], 16)])


def random(instance: Instance, *, seed: int = 0) -> Outcome:
    """What a uniformly random action of the env does."""
    shape = coding.action_space(instance.n_users, instance.n_servers).shape
    return Outcome(coding.decode(instance, generator(instance, seed).uniform(-1, 1, shape)))


def rucaa(instance: Instance, *, seed: int = 0) -> Outcome:
    """Random association, average allocation."""
    server = generator(instance, seed).integers(instance.n_servers, size=instance.n_users)
    return Outcome(average_allocation(instance, server))


def gucaa(instance: Instance) -> Outcome:
    """Best-gain association, average allocation."""
    return Outcome(average_allocation(instance, best_gain(instance)))


def heuristic(instance: Instance) -> Outcome:
    """Best-gain association, equal bandwidth, and each CPU at its best speed or an equal share."""
    server, ones = best_gain(instance), np.ones(instance.n_users)
    equal = 1 / np.bincount(server)[server]
    # Twice the best speed, as half of the share goes to each of the two stages.
    wanted = 2 * best_cpu_hz(instance, instance.server_capacitance) / instance.server_cpu_hz
    server_cpu = np.minimum(wanted[server], equal)
    return Outcome(
        Allocation(
            server, ones * instance.max_offload, ones / 2, equal, ones, server_cpu, best_user_cpu(instance)
        )
    )
