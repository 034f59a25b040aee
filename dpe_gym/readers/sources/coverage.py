"""A warning for files whose users are out of the servers' reach."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dpe_gym.model.formulas import noise_w_per_hz
from dpe_gym.readers.sources.geography import length_text
from dpe_gym.readers.text.messages import warn
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Floats

_USABLE_BPS = 10_000  # below this, one megabyte takes more than 13 minutes
_USERS_PER_DRAW, _MAX_DRAWS, _ENOUGH_LINKS = 25, 20, 500_000


def warn_of_unusable_links(scenario: Scenario, paths: Iterable[Path], middle: Floats | None) -> None:
    """Warn if the median user's best link is unusable, at full power and with a whole band to itself.

    Links are judged by path loss, in NumPy, so that loading neither compiles nor calls a user's function.
    """
    users_m = scenario.user_position_m if scenario.traces is None else scenario.traces.position_m
    has_own_gains = scenario.gain is not None or scenario.channel not in (None, "path_loss", "shadowing")
    if has_own_gains or (users_m is None and scenario.hotspot_radius_m):
        return
    rng = np.random.default_rng(0)

    def draw(given_m: Floats | None, count: int) -> Floats:
        if given_m is not None:
            return given_m[rng.choice(len(given_m), min(count, len(given_m)), replace=False)]
        angle, radius_m = rng.uniform(0, 2 * np.pi, count), scenario.radius_m * np.sqrt(rng.random(count))
        return scenario.centre_m + np.column_stack([radius_m * np.cos(angle), radius_m * np.sin(angle)])

    nearest_m = []
    for _ in range(min(1 + _ENOUGH_LINKS // (_USERS_PER_DRAW * scenario.n_servers), _MAX_DRAWS)):
        servers_m = draw(scenario.server_position_m, scenario.n_servers)
        nearest_m += [np.hypot(*(servers_m - user_m).T).min() for user_m in draw(users_m, _USERS_PER_DRAW)]
    distance_m = max(float(np.quantile(nearest_m, 0.5, method="lower")), scenario.min_distance_m)
    loss_db = scenario.path_loss_db_at_1km + scenario.path_loss_db_per_decade * np.log10(distance_m / 1000)
    received_w = np.median(scenario.max_power_w) * 10 ** (-loss_db / 10)
    band_hz = np.max(scenario.bandwidth_hz)
    rate_bps = band_hz * np.log2(1 + received_w / (noise_w_per_hz(scenario.noise_dbm_per_hz) * band_hz))
    if rate_bps < _USABLE_BPS:
        example = "" if middle is None else f", such as centre = [{middle[0]:.4f}, {middle[1]:.4f}]"
        warn(
            f"{' and '.join(map(str, paths))}: most users have no usable link. The median user is "
            f"{length_text(distance_m)} from its nearest server, and uploads at {rate_bps:,.0f} bit/s. "
            "Scores mean nothing where servers are far from any user; keep one area with centre and "
            f"radius_m{example}, or add servers with n_servers or servers_file"
        )
