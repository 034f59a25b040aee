"""The cells of time in which the relaxation prices each server and, under serial uploads, each radio."""

from typing import NamedTuple

import numpy as np

from dpe_gym.model.rewards import ActionTables
from dpe_gym.support.checks import Floats, Ints

# While tasks arrive, a typical task spans this many cells.
_CELLS_PER_HOLD, _CELLS_PER_UPLOAD = 8, 4
# Away from arrivals, a cell is this part of the time since the last one.
_SERVER_WIDENING, _RADIO_WIDENING = 0.1, 0.3
# Prices end this many narrow cells after the last arrival. Any end is valid, as later time is free.
_LONGEST_TAIL = 1e5


class Cells(NamedTuple):
    """C cells: those of each server in turn, then those of each radio. The last of each has no end."""

    begin_s: Floats  # (C,)
    end_s: Floats  # (C,)
    capacity: Floats  # (C,), the units of the server, or 1 for a radio
    server_cell: Ints  # (K, M), each server's cell at the task's arrival
    radio_cell: Ints  # (K,), that of its radio; empty without serial uploads


def cut_into_cells(tables: ActionTables, max_wait_s: Floats) -> Cells:
    """Cells for as long as tasks can hold units. `max_wait_s` (K, A) is negative for an action of no use."""
    arrival_s = tables.arrival_s
    server_edges_s = _edges(arrival_s, tables.hold_s, max_wait_s, _CELLS_PER_HOLD, _SERVER_WIDENING)
    edges_s = [server_edges_s] * tables.n_servers
    n_cells = n_server_cells = tables.n_servers * len(server_edges_s)
    cell_at_arrival = np.searchsorted(server_edges_s, arrival_s, side="right") - 1
    server_cell = cell_at_arrival[:, None] + np.arange(0, n_cells, len(server_edges_s))

    radio_cell = np.zeros(len(arrival_s) if tables.radio_s.any() else 0, np.int64)
    for user in np.unique(tables.user) if radio_cell.size else ():
        own = np.flatnonzero(tables.user == user)
        radio_s = tables.radio_s[own]
        edges_s.append(_edges(arrival_s[own], radio_s, max_wait_s[own], _CELLS_PER_UPLOAD, _RADIO_WIDENING))
        radio_cell[own] = n_cells + np.searchsorted(edges_s[-1], arrival_s[own], side="right") - 1
        n_cells += len(edges_s[-1])
    return Cells(
        begin_s=np.concatenate(edges_s),
        end_s=np.concatenate([np.append(edges[1:], np.inf) for edges in edges_s]),
        capacity=np.where(np.arange(n_cells) < n_server_cells, tables.server_units, 1.0),
        server_cell=server_cell,
        radio_cell=radio_cell,
    )


def _edges(arrival_s: Floats, hold_s: Floats, max_wait_s: Floats, per_hold: int, widening: float) -> Floats:
    """The edges of narrow cells while tasks arrive, and of ever wider ones between bursts and at the end."""
    edges_s, is_useful = [float(arrival_s[0])], max_wait_s >= 0
    may_come = is_useful.any(axis=1)
    if not may_come.any():
        return np.array(edges_s)
    arrival_s = arrival_s[may_come]
    shortest_s = np.where(is_useful, hold_s, np.inf).min(axis=1)[may_come]
    narrow_s = max(float(np.median(shortest_s)) / per_hold, 1e-12 * arrival_s[-1], 1e-100)
    stay_s = np.where(is_useful, hold_s + max_wait_s, 0.0).max(axis=1)[may_come]
    all_done_s = np.maximum.accumulate(arrival_s + np.minimum(stay_s, _LONGEST_TAIL * narrow_s))

    next_arrival_s = np.append(arrival_s[1:], np.inf)
    for now_s, next_s, done_s in zip(arrival_s, next_arrival_s, all_done_s, strict=True):
        if edges_s[-1] < now_s:
            edges_s.append(now_s)
        while edges_s[-1] < min(next_s, done_s):
            wide_s = min(widening * (edges_s[-1] - now_s), next_s - edges_s[-1])
            edges_s.append(edges_s[-1] + max(narrow_s, wide_s))
    return np.array(edges_s)
