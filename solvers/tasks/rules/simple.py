"""The rules for tasks that put no price on a queue. Each rejects a task only if its choices earn nothing."""

from collections.abc import Callable

import numpy as np

from dpe_gym import Decision, Scenario
from dpe_gym.model.record import portable_text
from dpe_gym.model.workload import DEVICE
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats
from solvers.tasks.rules.rule import Rule


def random(scenario: Scenario, *, seed: int = 0) -> Rule:
    """Any action that is in time, with equal chances."""
    return _Random(checks.integer("seed", seed, low=0))


def local(scenario: Scenario) -> Rule:
    """The device, if it is in time."""
    return _Memoryless(_on_the_device)


def least_delay(scenario: Scenario) -> Rule:
    """The action that finishes first."""
    return _Memoryless(_soonest)


def power_of_two(scenario: Scenario, *, seed: int = 0) -> Rule:
    """The largest reward on the device, in the cloud, or on two random servers of those that seem in time."""
    return _PowerOfTwo(checks.integer("seed", seed, low=0))


def greedy(scenario: Scenario) -> Rule:
    """The action with the largest reward."""
    return _Memoryless(_most_rewarding)


def largest_or_rejection(reward: Floats) -> int:
    """The action with the largest of these rewards (A,), or the last action if none is positive."""
    best = int(reward.argmax())
    return best if reward[best] > 0 else len(reward) - 1


def _on_the_device(decision: Decision) -> int:
    in_time = decision.in_time
    return DEVICE if in_time[DEVICE] else len(in_time) - 1


def _soonest(decision: Decision) -> int:
    in_time, best = decision.in_time, int(decision.delay_s.argmin())
    return best if in_time[best] else len(in_time) - 1


def _most_rewarding(decision: Decision) -> int:
    return largest_or_rejection(decision.reward)


class _Memoryless(Rule):
    def __init__(self, choose: Callable[[Decision], int]) -> None:
        self._choose = choose

    def dispatch(self, decision: Decision) -> int:
        return self._choose(decision)


class _Random(Rule):
    """The seed is mixed with the first task, so that each workload and device gets other random numbers."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self.reset()

    def reset(self) -> None:
        self._stream: np.random.PCG64 | None = None

    def dispatch(self, decision: Decision) -> int:
        in_time, draw = np.flatnonzero(decision.in_time), self._draw(decision)
        return int(in_time[draw % len(in_time)]) if len(in_time) else decision.network.n_actions - 1

    def _draw(self, decision: Decision) -> int:
        """The next 64 random bits."""
        if self._stream is None:
            task = np.array([decision.arrival_s, decision.data_bits, *decision.gain])
            entropy = [self._seed, int(files.digest(portable_text("task", task))[:16], 16)]
            if decision.network.status_interval_s:
                entropy.append(decision.user)  # devices may have identical tasks
            self._stream = np.random.PCG64(entropy)
        return self._stream.random_raw()


class _PowerOfTwo(_Random):
    def dispatch(self, decision: Decision) -> int:
        allowed = decision.server < 0
        servers = sorted(set(decision.server[decision.in_time & ~allowed].tolist()))
        for _ in range(min(2, len(servers))):
            allowed |= decision.server == servers.pop(self._draw(decision) % len(servers))
        return largest_or_rejection(np.where(allowed, decision.reward, 0.0))
