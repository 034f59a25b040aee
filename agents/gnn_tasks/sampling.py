"""The random task scenarios that gnn_tasks trains on."""

from typing import Any

import numpy as np

from dpe_gym import Scenario, load_scenario

# Not district: its 16 servers are the test of a size that the agent has never met.
TRAINING_PRESETS = ("sensors", "stadium")
MAX_SERVERS = 8
DRAWN_OPTIONS = ("dpe", "cost", "cloud", "serial_uploads")
_UNITS = ((16, (1, 2, 4)),) * 6 + ((8, (1, 2)), (32, (2, 4, 8)), (16, (1, 4, 8)), (4, (1, 2, 4)), (12, (2,)))
_WORLDS: tuple[dict[str, Any], ...] = (
    {},
    {"crowd_share": 0.3},
    {"crowd_share": 0.6},
    {"fading": False},
    {"movement": "street_grid", "channel": "shadowing"},
)


def random_scenario(rng: np.random.Generator, with_options: bool = False) -> Scenario:
    """The world of sensors or stadium, with another size, load, hardware, weights and classes.

    `with_options` also draws the objective, a cloud and serial uploads.
    """

    def around(value: float, factor: float, size: int | None = None) -> Any:
        """Random values between value / factor and value * factor, most often near `value`."""
        return value * factor ** rng.triangular(-1, 0, 1, size)

    n_servers = int(rng.integers(1, MAX_SERVERS + 1))
    n_users = max(round(around(8 * n_servers, 3)), 2)
    active_share = rng.choice([1.0, 0.7, 0.5])
    speedup, size = around(1, 3), around(1, 2)
    unequal = around(1, 3, n_servers) if rng.random() < 0.3 else 1.0
    server_units, unit_sizes = _UNITS[rng.integers(len(_UNITS))]
    # On sensors, a server gets about 0.56 tasks a second.
    rate_hz = around(0.56, 5) * speedup / size * n_servers / (n_users * active_share)
    speed_mps, deadline_scale = around(3, 4), around(1, 2.5) * size / speedup
    shares = rng.dirichlet([12, 6, 2])
    utilities = np.array([1, 3, 10]) ** around(1, 2)
    deadlines_s = deadline_scale * around(1, 1.6, 3) * [120, 45, 20]
    world, options = _WORLDS[rng.integers(len(_WORLDS))], {}
    if with_options:
        is_cost, drop_penalty = rng.random() < 0.7, around(2, 2)
        if is_cost:
            options = {"objective": "cost", "drop_penalty": drop_penalty}
        if rng.random() < 0.4:
            options["cloud_bps"] = around(1.2e5, 4) * speedup
        options["serial_uploads"] = bool(rng.random() < 0.5)
    return load_scenario(
        "sensors",
        name="random",
        n_users=n_users,
        n_servers=n_servers,
        radius_m=around(750, 2) * np.sqrt(n_servers),
        # From about 400 to 2,000 tasks.
        episode_length=int(np.clip(around(1000, 2) / (30 * rate_hz * n_users * active_share), 3, 100)),
        task_rate_hz=rate_hz,
        task_classes=list(zip(("low", "middle", "high"), shares, utilities, deadlines_s, strict=True)),
        server_units=server_units,
        unit_sizes=unit_sizes,
        server_cpu_hz=around(1e10, 1.5) * speedup * unequal,
        bandwidth_hz=around(5e6, 2) * speedup * unequal,
        user_cpu_hz=around(1e8, 4) * speedup,
        min_data_bits=4e6 * size,
        max_data_bits=around(16e6, 2) * size,
        energy_weight=around(0.5, 6) if rng.random() < 0.9 else 0.0,
        min_speed_mps=speed_mps / 2,
        max_speed_mps=speed_mps * 1.5,
        active_share=active_share,
        **world,
        **options,
    )
