"""The slots of mobility episodes, drawn ahead of play, as no action changes them."""

from typing import NamedTuple

import numpy as np

from dpe_gym.scenarios.draws import Keys, draw_step
from dpe_gym.scenarios.mean_gains import call_channel
from dpe_gym.scenarios.models import MOVEMENT
from dpe_gym.scenarios.parameters import Parameters, windows_of
from dpe_gym.scenarios.placement import Placement
from dpe_gym.scenarios.windows import Movement
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled
from dpe_gym.worlds.path_loss import PathLoss, path_loss_of, write_path_gains
from dpe_gym.worlds.waypoints import Motion, draw_sessions, motion_of, walk

_NO_ROWS = np.empty((0, 0, 0, 0))
_POSITION = checks.Range(-1e12, 1e12, "finite, or NaN in both coordinates for an absent user")


class Timeline(NamedTuple):
    """T slots of B episodes, under the names that an Episode has for them."""

    gain: Floats  # (B, T, N, M)
    data_bits: Floats  # (B, T, N)
    user_position_m: Floats  # (B, T, N, 2)
    user_velocity_mps: Floats  # (B, T, N, 2)
    mean_gain: Floats = _NO_ROWS  # (B, T, N, M); under plain path loss it need not be kept


def slots_drawn(scenario: Parameters) -> int:
    """One more than is played, so that the last observation is a true next state."""
    return scenario.episode_length + 1


def empty_timeline(count: int, n_slots: int, n_users: int, n_servers: int, with_mean_gain: bool) -> Timeline:
    last_axes = [(n_servers,), (), (2,), (2,), *([(n_servers,)] if with_mean_gain else [])]
    return Timeline(*(np.zeros((count, n_slots, n_users, *last)) for last in last_axes))


def draw_timeline(
    scenario: Parameters, keys: Keys, placement: Placement, timeline: Timeline, rows: Ints
) -> Ints:
    """Fill the `rows` of `timeline` with the episodes of `keys`. Returns each user's first server, (B, N).

    Every world takes these steps: sessions, movement, channel, and then fading and data sizes.
    """
    slots = slice(min(timeline.gain.shape[1], slots_drawn(scenario)))
    timeline.user_position_m[rows, 0] = placement.fields["user_position_m"]
    walks = scenario.movement is None and scenario.traces is None
    _draw_sessions_and_walks(motion_of(scenario), walks, keys, rows, timeline)
    if not walks:
        position, velocity, present = _movement(scenario, keys, placement, slots.stop)
        timeline.user_position_m[rows, slots], timeline.user_velocity_mps[rows, slots] = position, velocity
        timeline.data_bits[rows, slots] *= present
    servers = np.array(placement.fields["server_position_m"], order="C")
    if scenario.channel is not None:
        for key, row, own_servers in zip(keys.tolist(), rows, servers, strict=True):
            users = timeline.user_position_m[row, slots]
            timeline.mean_gain[row, slots] = call_channel(scenario, key, users, own_servers)
    links = _Links(
        path_loss_of(scenario), scenario.channel is None, scenario.fading, servers, placement.data_range
    )
    return _draw_links(links, keys, rows, timeline)


def _movement(scenario: Parameters, keys: Keys, placement: Placement, n_slots: int) -> Movement:
    if (windows := windows_of(scenario)) is not None and placement.cast is not None:
        return windows.follow(placement.cast, n_slots)
    return Movement(
        *map(np.array, zip(*(_call_movement(scenario, key, n_slots) for key in keys.tolist()), strict=True))
    )


def _call_movement(scenario: Parameters, key: int, n_slots: int) -> Movement:
    """One episode's, with no leading axis. Nothing in a slot comes from a later one.

    An absent user waits where it was last seen or, until it first appears, at the disc's centre.
    A velocity is the step from the slot before, and 0 for a user who was not present in both.
    """
    with MOVEMENT.calling(scenario.movement, key, (n_slots, scenario.n_users, 2), scenario, n_slots) as given:
        absent = np.isnan(given).all(axis=2)
        known = checks.floats(
            "the position", np.where(absent[..., None], scenario.centre_m, given), _POSITION
        )
    last_seen = np.maximum.accumulate(np.where(absent, 0, np.arange(n_slots)[:, None]))
    position = np.take_along_axis(known, last_seen[..., None], axis=0)
    velocity = np.zeros(position.shape)
    velocity[1:] = np.diff(position, axis=0) / scenario.slot_s * ~(absent[1:] | absent[:-1])[..., None]
    return Movement(position, velocity, 1.0 - absent)


@compiled
def _draw_sessions_and_walks(motion: Motion, walks: bool, keys: Keys, rows: Ints, timeline: Timeline) -> None:
    """In `data_bits`, 1 for an active user and 0 for an idle one. With `walks`, random waypoints too."""
    for key, row in zip(keys, rows):  # noqa: B905
        draw_sessions(motion, key, timeline.data_bits[row])
        if walks:
            walk(motion, key, timeline.user_position_m[row], timeline.user_velocity_mps[row])


class _Links(NamedTuple):
    path_loss: PathLoss
    by_path_loss: bool  # if not, the timeline already has the mean gains
    fading: bool
    servers: Floats  # (B, M, 2)
    data_range: Floats  # (B, N, 2)


@compiled
def _draw_links(links: _Links, keys: Keys, rows: Ints, timeline: Timeline) -> Ints:
    """Gains, and data sizes for the active users, as DPE-v0 draws them. Returns the first servers."""
    _, n_slots, n_users, n_servers = timeline.gain.shape
    spare, limits = np.empty((n_slots, n_users, n_servers)), np.empty((n_slots, n_users, 2))
    slots, first_server = np.arange(n_slots), np.zeros((len(rows), n_users), np.int64)
    for index, row in enumerate(rows):
        data_bits = timeline.data_bits[row]
        mean_gain = timeline.mean_gain[row] if len(timeline.mean_gain) else spare
        for slot in range(n_slots):
            for user in range(n_users):
                for end in range(2):
                    limits[slot, user, end] = links.data_range[index, user, end] * data_bits[slot, user]
        if links.by_path_loss:
            users = timeline.user_position_m[row].reshape(1, -1, 2)
            write_path_gains(
                links.path_loss, users, links.servers[index : index + 1], mean_gain.reshape(1, -1, n_servers)
            )
        for user in range(n_users):
            for server in range(1, n_servers):
                if mean_gain[0, user, server] > mean_gain[0, user, first_server[index, user]]:
                    first_server[index, user] = server
        own_keys = np.full(n_slots, keys[index])
        draw_step(own_keys, slots, links.fading, mean_gain, limits, timeline.gain[row], data_bits)
    return first_server
