"""Arrivals at fixed intervals, as from sensors and cameras."""

import numpy as np

from dpe_gym.worlds.settings import WorldSettings


def periodic(rng: np.random.Generator, scenario: WorldSettings, duration_s: float) -> dict[str, np.ndarray]:
    """Each user sends a task every 1 / (`task_rate_hz` * `active_share`) seconds, from a random phase."""
    rate_hz = np.full(scenario.n_users, scenario.task_rate_hz) * scenario.active_share
    phase = rng.random(scenario.n_users)  # in periods
    counts = np.ceil(rate_hz * duration_s - phase).astype(int)
    user = np.repeat(np.arange(scenario.n_users), counts)
    period = np.concatenate([np.arange(count) for count in counts])
    return {"arrival_s": np.minimum((phase[user] + period) / rate_hz[user], duration_s), "user": user}
