"""Where users are in the area and where they head, as inputs of gnn_mobile."""

from typing import NamedTuple

import numpy as np

from agents.gnn_mobile.slots import Slots, as_complex
from dpe_gym.support.checks import Floats


class Geometry(NamedTuple):
    user_from_centre: Floats | float = 0.0
    heading_outwards: Floats | float = 0.0
    speed: Floats | float = 0.0
    slots_to_the_edge: Floats | float = 0.0
    server_from_centre: Floats | float = 0.0


def geometry_of(slots: Slots, slot_s: float) -> Geometry:
    """The inputs that tell how long a heading may last: users turn before they leave the area.

    The area is the disc that has the centre and spread of all sites, so no coordinate frame is assumed.
    """
    if slots.user_position_m is None or slots.server_position_m is None:
        return Geometry()
    n_users = slots.gain.shape[1]
    sites = as_complex(np.concatenate([slots.user_position_m, slots.server_position_m], axis=1))
    sites -= sites.mean(axis=1, keepdims=True)
    radius_m = np.sqrt(2 * np.mean(np.abs(sites) ** 2, axis=1, keepdims=True)) + 1.0
    users, servers = sites[:, :n_users] / radius_m, sites[:, n_users:].swapaxes(1, 2) / radius_m
    velocity = np.zeros_like(users)
    if slots.user_velocity_mps is not None:
        velocity = as_complex(slots.user_velocity_mps)
    step = np.abs(velocity) * slot_s / radius_m + 1e-3
    outwards = (users * velocity.conj()).real / (np.abs(velocity) + 1e-9)
    to_the_edge = np.sqrt(np.maximum(1.4 - np.abs(users) ** 2, 0.0) + outwards**2) - outwards
    return Geometry(
        user_from_centre=3 * np.abs(users) - 2,
        heading_outwards=2 * outwards,
        speed=np.log(step / 0.08),
        slots_to_the_edge=np.log1p(np.maximum(to_the_edge, 0.0) / step) - 2.5,
        server_from_centre=3 * np.abs(servers) - 2,
    )
