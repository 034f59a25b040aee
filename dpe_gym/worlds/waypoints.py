"""Where users go, and when they have a task: random waypoints, a venue that draws a crowd, and sessions."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount, inlined
from dpe_gym.support.streams import stream_of, uniform
from dpe_gym.worlds.settings import WorldSettings

# Where each of a user's random numbers is in a slot's stream. The venue's two follow those of all users.
_SESSION, _CROWD, _WAYPOINT, _SPEED, _PER_USER = 0, 1, 2, 4, 5


class Motion(NamedTuple):
    """A scenario's mobility fields, for compiled code."""

    centre_x: float
    centre_y: float
    radius_m: float
    slot_s: float
    min_speed_mps: float
    max_speed_mps: float
    crowd_share: float
    venue_radius_m: float
    venue_slots: float
    active_share: float
    session_slots: float


def motion_of(scenario: WorldSettings) -> Motion:
    fields = (getattr(scenario, name) for name in Motion._fields[2:])
    return Motion(*map(float, (*scenario.centre_m, *fields)))


def waypoints(rng: np.random.Generator, scenario: WorldSettings, n_slots: int) -> Floats:
    """Random waypoints, from starts that are uniform in the disc: positions (n_slots, N, 2) in metres.

    This is the default movement as a plain function, to build on. The envs call `walk` for whole batches.
    """
    area, turn = rng.random((2, scenario.n_users))
    start = scenario.radius_m * np.sqrt(area) * np.exp(2j * np.pi * turn)
    position = np.empty((n_slots, scenario.n_users, 2))
    position[0] = scenario.centre_m + np.column_stack([start.real, start.imag])
    walk(motion_of(scenario), np.uint64(rng.integers(2**63)), position, np.empty_like(position))
    return position


@compiled_no_refcount
def walk(motion: Motion, key: np.uint64, position: Floats, velocity: Floats) -> None:
    """Fill one episode's `position` and `velocity` (T, N, 2), from the positions in its first slot."""
    n_slots, n_users, _ = position.shape
    first = stream_of(key, np.int64(-1))  # a literal would compile the function again
    for user in range(n_users):
        own = user * _PER_USER
        speed_range = motion.max_speed_mps - motion.min_speed_mps
        speed = motion.min_speed_mps + speed_range * uniform(first, own + _SPEED)
        x, y = position[0, user, 0], position[0, user, 1]
        goal_x, goal_y = _in_disc(first, own + _WAYPOINT, motion.centre_x, motion.centre_y, motion.radius_m)
        slot = 0
        while slot < n_slots:
            distance = math.sqrt((goal_x - x) ** 2 + (goal_y - y) ** 2)
            pace = speed / distance if distance > 0 else 0.0
            east, north = (goal_x - x) * pace, (goal_y - y) * pace
            # In the slot where it arrives the user stops, but its velocity must not reveal that in advance.
            leg_slots = distance / (speed * motion.slot_s) if speed > 0 else math.inf
            leg = max(math.ceil(min(leg_slots, n_slots - slot)), 1)
            for elapsed in range(leg):
                now = np.uint64(slot + elapsed)
                position[now, user, 0] = x + east * motion.slot_s * elapsed
                position[now, user, 1] = y + north * motion.slot_s * elapsed
                velocity[now, user, 0], velocity[now, user, 1] = east, north
            slot, x, y = slot + leg, goal_x, goal_y
            if slot < n_slots:
                goal_x, goal_y = _next_waypoint(motion, key, slot, own, n_users)


@compiled_no_refcount
def draw_sessions(motion: Motion, key: np.uint64, active: Floats) -> None:
    """Fill `active` (T, N) with 1 or 0, by a two-state Markov chain that starts in its steady state."""
    share = motion.active_share
    goes_on = 1 - 1 / motion.session_slots if share < 1 else 1.0
    begins = (1 - goes_on) * share / (1 - share) if share < 1 else 1.0
    for slot in range(len(active)):
        stream = stream_of(key, -slot - 1)
        for user in range(active.shape[1]):
            chance = share if slot == 0 else begins + (goes_on - begins) * active[slot - 1, user]
            active[slot, user] = share == 1 or uniform(stream, user * _PER_USER + _SESSION) < chance


@inlined
def _next_waypoint(motion: Motion, key: np.uint64, slot: int, own: int, n_users: int) -> tuple[float, float]:
    """A point in the disc or, with the chance `crowd_share`, near the present venue."""
    stream = stream_of(key, -slot - 1)
    if uniform(stream, own + _CROWD) >= motion.crowd_share:
        return _in_disc(stream, own + _WAYPOINT, motion.centre_x, motion.centre_y, motion.radius_m)
    opened = slot - slot % int(motion.venue_slots)
    x, y = _in_disc(
        stream_of(key, -opened - 1), n_users * _PER_USER, motion.centre_x, motion.centre_y, motion.radius_m
    )
    return _in_disc(stream, own + _WAYPOINT, x, y, motion.venue_radius_m)


@inlined
def _in_disc(stream: np.uint64, index: int, x: float, y: float, radius_m: float) -> tuple[float, float]:
    """A point that is uniform in the disc round (x, y), from the stream's numbers `index` and the next."""
    distance, angle = radius_m * math.sqrt(uniform(stream, index)), 2 * math.pi * uniform(stream, index + 1)
    return x + distance * math.cos(angle), y + distance * math.sin(angle)
