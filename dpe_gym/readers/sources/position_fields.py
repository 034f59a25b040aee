"""The scenario fields that site and trace files set, with all positions on one plane."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dpe_gym.model.network import check_size
from dpe_gym.readers.sources import geography, sites, trace_points
from dpe_gym.readers.sources.geography import Area
from dpe_gym.readers.sources.options import Options, area_of
from dpe_gym.readers.sources.position_tables import PositionTables
from dpe_gym.readers.sources.sites import Sites
from dpe_gym.readers.sources.trace_points import TracePoints
from dpe_gym.readers.sources.traces import as_traces
from dpe_gym.readers.text.messages import warn
from dpe_gym.scenarios.traces import Traces
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats

_OUT_OF_REACH_M = 20_000.0
_ENOUGH_POINTS = 10_000  # to find the middle of a trace


@dataclasses.dataclass
class Reading:
    """What the site and trace files gave."""

    fields: dict[str, Any]
    labels: dict[str, list[list[str]]]  # for "server" and "user": the names and ids that a gain file may use
    notes: list[str]  # what was read, a line for each file
    middle: Floats | None = None  # a latitude and longitude among the positions, to suggest as a centre
    states_absences: bool = False  # whether the trace says when users are absent


def read_positions(paths: Mapping[str, Path], options: Options, settings: Mapping[str, Any]) -> Reading:
    """Read the files of "servers", "users" and "traces". An empty cell takes its value from `settings`."""
    reading = Reading({}, {}, [])
    if not paths:
        return reading
    tables = PositionTables(paths, options)
    area = None
    if options.centre is not None:
        area = area_of(options.centre, settings["radius_m"], next(iter(tables.positions.values())).unit)
    read = {kind: _read_sites(tables, kind, area) for kind in ("server", "user") if f"{kind}s" in paths}
    trace = (
        trace_points.read_points(tables.trace_sources(), area, options.day_first)
        if "traces" in paths
        else None
    )
    if read:
        sites.check_positions(read.values(), tables.degrees)
    site_values = [found.values for found in read.values()]
    values = site_values + ([trace.values] if trace else [])
    if not any(position.unit for position in tables.positions.values()):
        geography.warn_if_degrees(next(iter(paths.values())), np.vstack(values))
    if tables.degrees:
        reading.middle = geography.middle(values[-1][:: 1 + len(values[-1]) // _ENOUGH_POINTS], degrees=True)
        if area is None:
            _check_no_other_plane(paths, settings)
    if area is not None:
        origin = area.centre
    elif read:  # not the trace, so that the sites lie where they would without it
        origin = geography.middle(np.vstack(site_values), tables.degrees)
    else:
        origin = _median(values[0])

    def in_metres(coordinates: Floats) -> Floats:
        return geography.project(coordinates, origin) if tables.degrees else coordinates

    for kind, found in read.items():
        n_kept = len(found.lines)
        if kind == "server" and options.merge_within_m is not None:
            read[kind] = found = sites.merged(found, in_metres(found.values), options.merge_within_m)
        reading.fields[f"{kind}_position_m"] = position_m = in_metres(found.values)
        reading.labels[kind] = list(found.labels.values())
        where = _extent_note(tables, f"{kind}s", found.values, position_m)
        reading.notes.append(f"{found.path}: {_site_counts(found, kind, n_kept, area)}; {where}")
    reading.fields |= _site_fields(read, settings)
    if trace is not None:
        if "server" in read:
            _check_within_reach(paths["traces"], trace, read["server"], tables.degrees)
        reading.fields["traces"] = traces = as_traces(trace, in_metres(trace.values), options.fine_step_s)
        where = _extent_note(tables, "traces", trace.values, traces.position_m)
        facts = [_trace_counts(trace, traces, area), where, *trace.remarks]
        if trace.end_s is not None:
            facts.append(f"a row is a session, filled with a point every {options.fine_step_s:g} s")
        reading.states_absences = trace.states_absences
        reading.notes.append(f"{paths['traces']}: {'; '.join(facts)}")
    return reading


def _read_sites(tables: PositionTables, kind: str, area: Area | None) -> Sites:
    table = tables.by_role[f"{kind}s"]
    is_trace = kind == "user" and sites.looks_like_trace(table)
    hint = "this looks like a trace, not a list of users; give recorded movement as traces_file (--traces)"
    try:
        found = sites.read_sites(table, tables.positions[f"{kind}s"], kind, area)
    except ValueError as error:
        raise ValueError(f"{error}. Also, {hint}") if is_trace else error from None
    if is_trace:
        warn(f"{table.path}: each row is read as a user, but {hint}")
    return found


def _check_no_other_plane(paths: Mapping[str, Path], settings: Mapping[str, Any]) -> None:
    """Refuse degrees beside positions that are in metres already, as the two have no common origin."""
    if "traces" in paths and "servers" not in paths and settings.get("server_position_m") is not None:
        path, other = paths["traces"], "server_position_m is"
    elif "servers" in paths and "traces" not in paths and settings.get("traces") is not None:
        path, other = paths["servers"], "the scenario's traces are"
    else:
        return
    raise ValueError(
        f"{path} is in degrees, but {other} in metres already; give servers_file and traces_file together, "
        "or set centre to the latitude and longitude of the point (0, 0)"
    )


def _check_within_reach(path: Path, trace: TracePoints, servers: Sites, degrees: bool) -> None:
    middle = _median(trace.values)
    nearest_m = Area(middle, 0.0, degrees).distance_m(servers.values).min()
    if nearest_m > _OUT_OF_REACH_M:
        if Area(middle[::-1], _OUT_OF_REACH_M, degrees).holds(servers.values).any():
            raise ValueError(f"{path}: its two coordinates look swapped against those of {servers.path}")
        warn(f"{path}: the middle of the trace is {geography.length_text(nearest_m)} from the nearest server")


def _site_fields(read: Mapping[str, Sites], settings: Mapping[str, Any]) -> dict[str, Any]:
    counts = {"user": settings["n_users"], "server": settings["n_servers"]}
    counts |= {kind: len(found.lines) for kind, found in read.items()}
    shape = checks.integer("n_users", counts["user"]), checks.integer("n_servers", counts["server"])
    if read:
        try:
            check_size(*shape)
        except ValueError as error:
            raise ValueError(f"{error}; keep the sites of one area, with centre and radius_m") from None
    fields: dict[str, Any] = {}
    for kind, found in read.items():
        if "name" in found.labels:
            fields[f"{kind}_names"] = found.labels["name"]
        for name, column in found.fields.items():
            if name in fields:
                both = " and ".join(str(each.path) for each in read.values())
                raise ValueError(f"{name} is a column of both {both}; keep it in one")
            fields[name] = filled = _fill_empty_cells(name, column, found, settings[name])
            if sites.SPECS[name].per == "link":
                fields[name] = np.full(shape, filled[:, None] if kind == "user" else filled)
    return fields


def _fill_empty_cells(name: str, column: Floats, source: Sites, default: Any) -> Floats:
    empty = np.isnan(column)
    if not empty.any():
        return column
    if default is None or np.ndim(default):
        raise ValueError(
            f"{source.path}, row {source.lines[empty.argmax()]}: {name} is empty, "
            "and the scenario has no single value to put there"
        )
    return np.where(empty, checks.number(name, default), column)


def _site_counts(found: Sites, kind: str, n_kept: int, area: Area | None) -> str:
    count = len(found.lines)
    text = _counted(count, kind)
    if count < n_kept:
        text += f", merged from {n_kept:,} cells"
    elif kind == "server" and (n_spots := len(np.unique(found.values @ [1, 1j]))) < count:
        text += f" at {_counted(n_spots, 'position')} (merge_within_m merges them)"
    return text if area is None else f"{text} {area}, of {_counted(found.n_rows, 'row')}"


def _trace_counts(trace: TracePoints, traces: Traces, area: Area | None) -> str:
    duration_s = traces.time_s.max()
    duration = f"{duration_s:,.6g} s" if duration_s < 7200 else f"{duration_s / 3600:,.1f} h"
    text = f"{_counted(len(traces.names), 'user')}, {_counted(len(traces.time_s), 'point')} in {duration}"
    reasons = {
        "repeated": len(trace.time_s) - len(traces.time_s) if trace.end_s is None else 0,
        "incomplete": trace.n_missing,
        f"not {area}": trace.n_outside,
    }
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
    return f"{text} (left out: {left_out})" if left_out else text


def _extent_note(tables: PositionTables, role: str, values: Floats, position_m: Floats) -> str:
    extent = " x ".join(map(geography.length_text, np.ptp(position_m, axis=0)))
    if not tables.degrees:
        return f"{extent}, from x and y in {tables.positions[role].unit or 'metres (no unit is stated)'}"
    latitude, longitude = _median(values)
    return f"{extent}, from degrees near latitude {latitude:.4f}, longitude {longitude:.4f}"


def _median(values: Floats) -> Floats:
    """The lower median of each coordinate. A mean of two longitudes could lie across the earth."""
    return np.quantile(values, 0.5, axis=0, method="lower")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
