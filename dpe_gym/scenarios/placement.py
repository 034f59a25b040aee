"""What stays fixed through an episode: which sites take part, and where they are."""

import math
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.model.network import Network, specs
from dpe_gym.scenarios import draws
from dpe_gym.scenarios.fields.static import pool_size
from dpe_gym.scenarios.parameters import Parameters, takes_subsets, windows_of
from dpe_gym.scenarios.windows import TraceSelection
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import unfused

_SPECS = specs(Network)


class Placement(NamedTuple):
    """The sites and hardware of B episodes. In `fields`, an array has a first axis of B."""

    fields: dict[str, Any]
    given_gain: Floats | None  # (B, N, M), if the scenario has measured gains
    data_range: Floats  # (B, N, 2), the smallest and the largest data size
    state_bits: Floats  # (B, N), or one number; 0 without migration
    task_rate_hz: Floats  # (B, N), or one number; 0 without tasks
    selection: TraceSelection | None  # with traces

    def first_state(self, keys: draws.Keys, mean_gain: Floats, fading: bool) -> tuple[Floats, Floats]:
        """Draw the gains (B, N, M) and the data sizes (B, N) of the first step."""
        gain, data_bits = np.empty(mean_gain.shape), np.empty(mean_gain.shape[:2])
        steps = np.zeros(len(keys), np.int64)
        draws.draw_step(keys, steps, fading, mean_gain, self.data_range, gain, data_bits)
        return gain, data_bits

    def network(self, row: int) -> dict[str, Any]:
        """The fields of one episode."""
        fields = {name: value[row] if np.ndim(value) else value for name, value in self.fields.items()}
        for name in fields.keys() & {"user_names", "server_names"}:
            fields[name] = tuple(fields[name])
        return fields


def place(scenario: Parameters, keys: draws.Keys) -> Placement:
    """Draw the sites of the episodes of `keys`, and gather each site's hardware."""
    user_pool, server_pool = pool_size(scenario)
    sampled = takes_subsets(scenario)
    sizes = [2 * scenario.n_servers, 2 * scenario.n_users, sampled * server_pool, sampled * user_pool]
    server_spots, user_spots, server_order, user_order = np.split(
        draws.placement_uniforms(keys, sum(sizes)), np.cumsum(sizes)[:-1], axis=1
    )
    users, servers = _subset(user_order, scenario.n_users), _subset(server_order, scenario.n_servers)
    index = {"user": users, "server": servers, "link": (users[:, :, None], servers[:, None, :])}

    def chosen(value: Any, per: str) -> Any:
        return value if isinstance(value, float) else value[index[per]]

    fields = {name: chosen(getattr(scenario, name), spec.per) for name, spec in _SPECS.items()}
    for kind in ("user", "server"):
        if (names := getattr(scenario, f"{kind}_names")) is not None:
            fields[f"{kind}_names"] = chosen(np.array(names, dtype=object), kind)
        if (position := getattr(scenario, f"{kind}_position_m")) is not None:
            fields[f"{kind}_position_m"] = chosen(position, kind)

    selection = None
    if (windows := windows_of(scenario)) is not None:
        selection = windows.draw(keys, user_spots)
        fields["user_position_m"] = windows.follow(selection, n_slots=1).position[:, 0]
        fields["user_names"] = windows.traces.names_of(selection.users)

    if scenario.gain is None:
        _draw_missing_positions(scenario, fields, server_spots, user_spots)
        given_gain = None
    else:
        given_gain = np.full((len(keys), scenario.n_users, scenario.n_servers), chosen(scenario.gain, "link"))

    data_range = np.empty((len(keys), scenario.n_users, 2))
    low, high = data_limits(scenario)
    data_range[..., draws.LOW], data_range[..., draws.HIGH] = chosen(low, "user"), chosen(high, "user")
    state_bits = chosen(0.0 if scenario.state_bits is None else scenario.state_bits, "user")
    task_rate_hz = chosen(0.0 if scenario.task_rate_hz is None else scenario.task_rate_hz, "user")
    return Placement(fields, given_gain, data_range, state_bits, task_rate_hz, selection)


def data_limits(scenario: Parameters) -> tuple[Floats, Floats]:
    """The smallest and the largest data size, each one number or one for each user."""
    if scenario.data_bits is not None:
        return scenario.data_bits, scenario.data_bits
    return scenario.min_data_bits, scenario.max_data_bits


def _subset(order: Floats, count: int) -> Ints:
    """For each row, `count` random indices into the pool, ascending."""
    if order.shape[1] <= count:
        return np.broadcast_to(np.arange(count), (len(order), count))
    return np.sort(np.argsort(order, axis=1)[:, :count], axis=1)


def _draw_missing_positions(
    scenario: Parameters, fields: dict[str, Any], server_spots: Floats, user_spots: Floats
) -> None:
    if scenario.server_position_m is not None and scenario.user_position_m is not None:
        return
    centre = scenario.centre_m
    if scenario.server_position_m is None:
        fields["server_position_m"] = centre + in_disc(server_spots, scenario.radius_m)
    if "user_position_m" not in fields:
        if scenario.hotspot_radius_m:
            centre = fields["server_position_m"][:, :1]
        radius_m = scenario.hotspot_radius_m or scenario.radius_m
        fields["user_position_m"] = centre + in_disc(user_spots, radius_m)


def in_disc(uniforms: Floats, radius_m: float) -> Floats:
    """Points (B, K, 2), uniform by area, from uniform numbers (B, 2K)."""
    # One tangent, of half the angle, is several times faster than a sine and a cosine.
    slopes = np.tan(np.pi * (uniforms[:, 1::2] - 0.5))
    points = np.empty((*slopes.shape, 2))
    _write_points(np.ascontiguousarray(uniforms[:, 0::2]), slopes, radius_m, points)
    return points


@unfused
def _write_points(areas: Floats, slopes: Floats, radius_m: float, points: Floats) -> None:
    """point = radius * sqrt(area) * (cos a, sin a), where slope = tan(a / 2)."""
    for row in range(slopes.shape[0]):
        for site in range(slopes.shape[1]):
            slope = slopes[row, site]
            scale = radius_m * math.sqrt(areas[row, site]) / (1 + slope * slope)
            points[row, site, 0], points[row, site, 1] = scale * (1 - slope * slope), scale * 2 * slope
