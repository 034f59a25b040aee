"""The slots of mobility episodes, drawn ahead of play, as no action changes them."""

from typing import NamedTuple

import numpy as np

from dpe_gym.scenarios.draws import HIGH, LOW, Keys, draw_step
from dpe_gym.scenarios.mean_gains import call_channel
from dpe_gym.scenarios.models import MOVEMENT, real_array
from dpe_gym.scenarios.parameters import Parameters, windows_of
from dpe_gym.scenarios.placement import Placement
from dpe_gym.scenarios.windows import Movement
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount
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
    """How many slots are drawn: one more than is played, for the last observation."""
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
    n_slots, first_server = timeline.gain.shape[1], np.zeros((len(rows), scenario.n_users), np.int64)
    scratch = _Scratch(
        keys=np.empty(n_slots, np.uint64),
        slots=np.arange(n_slots),
        mean_gain=np.empty(timeline.gain.shape[1:]),
        data_range=np.empty((n_slots, scenario.n_users, 2)),
    )
    _draw_links(links, keys, rows, timeline, scratch, first_server)
    return first_server


def _movement(scenario: Parameters, keys: Keys, placement: Placement, n_slots: int) -> Movement:
    if (windows := windows_of(scenario)) is not None and placement.selection is not None:
        return windows.follow(placement.selection, n_slots)
    episodes = [_call_movement(scenario, key, n_slots) for key in keys.tolist()]
    return Movement(*(np.array(arrays) for arrays in zip(*episodes, strict=True)))


def _call_movement(scenario: Parameters, key: int, n_slots: int) -> Movement:
    """Call the movement model for one episode, without a batch axis. No slot uses a later one.

    An absent user waits where it was last seen or, until it first appears, at the disc's centre.
    A velocity is the step from the slot before, and 0 for a user who was not present in both.
    """
    with MOVEMENT.calling(scenario.movement, key, scenario, n_slots) as result:
        given = real_array(result, (n_slots, scenario.n_users, 2))
        absent = np.all(np.isnan(given), axis=2)
        known = checks.floats(
            "the position", np.where(absent[..., None], scenario.centre_m, given), _POSITION
        )
    last_seen = np.maximum.accumulate(np.where(absent, 0, np.arange(n_slots)[:, None]))
    position = np.take_along_axis(known, last_seen[..., None], axis=0)
    velocity = np.zeros(position.shape)
    velocity[1:] = np.diff(position, axis=0) / scenario.slot_s * ~(absent[1:] | absent[:-1])[..., None]
    return Movement(position, velocity, 1.0 - absent)


@compiled_no_refcount
def _draw_sessions_and_walks(motion: Motion, walks: bool, keys: Keys, rows: Ints, timeline: Timeline) -> None:
    """Set `data_bits` to 1 for active users and 0 for idle ones. With `walks`, draw waypoints too."""
    for index in range(len(rows)):
        key, row = keys[index], rows[index]
        draw_sessions(motion, key, timeline.data_bits[row])
        if walks:
            walk(motion, key, timeline.user_position_m[row], timeline.user_velocity_mps[row])


class _Links(NamedTuple):
    path_loss: PathLoss
    by_path_loss: bool  # if not, the timeline already has the mean gains
    fading: bool
    servers: Floats  # (B, M, 2)
    data_range: Floats  # (B, N, 2)


class _Scratch(NamedTuple):
    """The arguments of `draw_step` for one episode, whose T slots take the place of a batch."""

    keys: Keys
    slots: Ints
    mean_gain: Floats  # if the timeline does not keep it
    data_range: Floats


@compiled_no_refcount
def _draw_links(
    links: _Links, keys: Keys, rows: Ints, timeline: Timeline, scratch: _Scratch, first_server: Ints
) -> None:
    """Draw gains and active users' data sizes as DPE-v0 does. A first server has the best mean gain."""
    _, n_slots, n_users, n_servers = timeline.gain.shape
    own_keys, slots, spare, limits = scratch
    for index in range(len(rows)):
        row = rows[index]
        data_bits = timeline.data_bits[row]
        mean_gain = timeline.mean_gain[row] if len(timeline.mean_gain) else spare
        for slot in range(n_slots):
            own_keys[slot] = keys[index]
            for user in range(n_users):
                for end in (LOW, HIGH):
                    limits[slot, user, end] = links.data_range[index, user, end] * data_bits[slot, user]
        if links.by_path_loss:
            users = timeline.user_position_m[row].reshape(1, n_slots * n_users, 2)
            by_position = mean_gain.reshape(1, n_slots * n_users, n_servers)
            write_path_gains(links.path_loss, users, links.servers[index : index + 1], by_position)
        for user in range(n_users):
            for server in range(1, n_servers):
                if mean_gain[0, user, server] > mean_gain[0, user, first_server[index, user]]:
                    first_server[index, user] = server
        draw_step(own_keys, slots, links.fading, mean_gain, limits, timeline.gain[row], data_bits)
