"""Arrivals in bursts: a Markov-modulated Poisson process."""

import numpy as np

from dpe_gym.worlds.settings import WorldSettings


def bursts(rng: np.random.Generator, scenario: WorldSettings, duration_s: float) -> dict[str, np.ndarray]:
    """Poisson arrivals whose rate is `burst_factor` times as high during a burst, for all users at once.

    Bursts and the calm between them last exponential times. A burst lasts `burst_s` on average, and bursts
    take up `burst_share` of the time. A user's mean rate is `task_rate_hz` * `active_share`.
    """
    share, factor = scenario.burst_share, scenario.burst_factor
    mean_hz = np.full(scenario.n_users, scenario.task_rate_hz) * scenario.active_share
    calm_hz, calm_s = mean_hz / (1 - share + share * factor), scenario.burst_s * (1 - share) / share
    start_s, in_burst = 0.0, rng.random() < share
    times, users = [], []
    while start_s < duration_s:
        rate_hz, mean_s = (factor * calm_hz, scenario.burst_s) if in_burst else (calm_hz, calm_s)
        end_s = min(start_s + rng.exponential(mean_s), duration_s)
        counts = rng.poisson(rate_hz * (end_s - start_s))
        users.append(np.repeat(np.arange(scenario.n_users), counts))
        times.append(rng.uniform(start_s, end_s, counts.sum()))
        start_s, in_burst = end_s, not in_burst
    return {"arrival_s": np.concatenate(times), "user": np.concatenate(users)}
