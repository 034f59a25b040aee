"""Servers or users from one table."""

import difflib
import math
import re
import warnings
from typing import NamedTuple

import numpy as np

from dpe_gym.model.network import specs
from dpe_gym.readers.cells import numerals, units
from dpe_gym.readers.cells.coordinates import axis_cells, axis_names, read_coordinates
from dpe_gym.readers.sources import geography
from dpe_gym.readers.sources.geography import Area, Places
from dpe_gym.readers.text import headings
from dpe_gym.readers.text.headings import DEGREES, Columns, Position
from dpe_gym.readers.text.table import Chunk, Table, joined
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats, Ints

MAX_SITES = 1_000_000
SPECS = {name: spec for name, spec in specs(Scenario).items() if name != "gain"}

_RESOURCE = re.compile(r"cpu|bandwidth|capacity|power|data_?size")


class Sites(NamedTuple):
    places: Places
    labels: list[list[str]]  # each column of names or ids, by which a gain file may refer to the sites
    fields: dict[str, Floats]  # NaN where a cell is empty
    n_rows: int  # in the file, before any were cut or merged

    def take(self, indices: Ints) -> "Sites":
        def chosen(column: list[str]) -> list[str]:
            return [column[index] for index in indices]

        path, lines, values, names = self.places
        places = Places(path, lines[indices], values[indices], names and chosen(names))
        fields = {name: column[indices] for name, column in self.fields.items()}
        return Sites(places, list(map(chosen, self.labels)), fields, self.n_rows)


def field_names(kind: str) -> list[str]:
    return [name for name, spec in SPECS.items() if spec.per in (kind, "link")]


def read_sites(table: Table, position: Position, kind: str, area: Area | None) -> Sites:
    """`kind` is "server" or "user". With an `area`, only the sites in it are kept and checked."""
    named = _named_columns(table, position, kind)
    labels = {f"label {index}": (index,) for index in headings.identifier_columns(table.header.cells)}
    rows, n_rows = _rows(table, position, position.columns | named | labels, area)
    fields = [name for name in named if name in SPECS]
    numeric = [*axis_cells(rows, position), *(rows.cells[name] for name in fields)]
    mark = numerals.decimal_mark(numeric, rows.separator)
    values, errors = read_coordinates(rows, position, mark)
    for index, axis in np.argwhere(np.isnan(values))[:1]:
        cell = numeric[axis][index]
        missing = f"{axis_names(position.unit)[axis]} is {repr(cell) if cell else 'empty'}"
        cause = errors.get(index, f"{missing}; every site needs both coordinates")
        raise ValueError(f"{rows.place(index)}: {cause}")
    columns = {name: _numbers(rows, name, mark) for name in fields}
    return Sites(
        Places(table.path, rows.lines, values, rows.cells.get("name")),
        [rows.cells[name] for name in ("name", "id", *labels) if name in rows.cells],
        {name: column for name, column in columns.items() if not np.isnan(column).all()},
        n_rows,
    )


def merged(sites: Sites, position_m: Floats, within_m: float) -> Ints:
    """The first cell of each mast. Each takes the later ones within `within_m`, so no chains form."""
    from scipy.spatial import KDTree

    tree = KDTree(position_m)
    mast = np.full(len(position_m), -1)
    for site in range(len(mast)):
        if mast[site] < 0:
            near = np.array(tree.query_ball_point(position_m[site], within_m))
            mast[near[mast[near] < 0]] = site
    for name, column in sites.fields.items():
        for site in np.flatnonzero((column != column[mast]) & ~np.isnan(column))[:1]:
            lines = sites.places.lines
            warnings.warn(
                f"{sites.places.path}, row {lines[site]}: this cell is merged into row {lines[mast[site]]}, "
                f"and its own {name} is not used",
                stacklevel=2,
            )
    return np.unique(mast)


def looks_like_trace(table: Table) -> bool:
    """Whether the rows have differing times, and are not of a different user each."""
    header = table.header.cells
    rows = [cells for cells in table.sample if len(cells) == len(header)]
    if len(rows) < 2 or not (time := headings.time_columns(header, rows[0]).get("time")):
        return False
    users = headings.identifier_columns(header)
    if (user := headings.user_column(header)) is not None:
        users = [user]
    each_once = any(len({cells[index] for cells in rows}) == len(rows) for index in users)
    return not each_once and len({cells[time[-1]] for cells in rows}) > 1


def _rows(table: Table, position: Position, columns: Columns, area: Area | None) -> tuple[Chunk, int]:
    """The rows that are kept, and how many there were."""
    kept: list[Chunk] = []
    n_rows = n_kept = n_unplaced = 0
    first_unplaced, nearest_m = "", math.inf
    for chunk in table.chunks(columns):
        n_rows += len(chunk.lines)
        if area is not None:
            values, errors = read_coordinates(chunk, position)
            distance_m = area.distance_m(values)
            unplaced = np.flatnonzero(np.isnan(distance_m))
            n_unplaced += len(unplaced)
            if len(unplaced) and not first_unplaced:
                first_unplaced = f"{chunk.place(unplaced[0])}: {errors.get(unplaced[0], 'no position')}"
            nearest_m = np.fmin.reduce(distance_m, initial=nearest_m)
            chunk = chunk.take(np.flatnonzero(distance_m <= area.radius_m))
        if len(chunk.lines):
            kept.append(chunk)
            n_kept += len(chunk.lines)
        if n_kept > MAX_SITES:
            raise ValueError(
                f"{table.path}: it has more than the limit of {MAX_SITES:,} sites; "
                "keep a smaller area, with centre and radius_m"
            )
    if not n_rows:
        raise ValueError(f"{table.path}: it has 0 rows below the header; it must have 1 to {MAX_SITES:,}")
    if n_unplaced == n_rows:
        raise ValueError(first_unplaced)
    if area is not None and nearest_m > area.radius_m:
        order = "latitude, longitude" if position.unit == DEGREES else "x, y"
        raise ValueError(
            f"{table.path}: none of its {n_rows:,} sites is {area}; the nearest is "
            f"{geography.length_text(nearest_m)} away (centre is {order})"
        )
    if n_unplaced:
        warnings.warn(f"{first_unplaced}. Such rows are left out: {n_unplaced:,} in all", stacklevel=2)
    return joined(kept), n_rows


def _named_columns(table: Table, position: Position, kind: str) -> Columns:
    fields = field_names(kind)
    with files.located(table.path):
        checks.all_of(f"name in columns for {kind}s", table.stated, ["name", "id", *fields])
    used = {index for indices in (table.stated | position.columns).values() for index in indices}
    found: Columns = {}
    for index, heading in enumerate(table.header.cells):
        key = headings.key(heading)
        if index in used or key in table.stated:
            continue
        if key in found:
            raise ValueError(
                f"{table.path}, row {table.header.line}: {heading!r} is a second {key} column; "
                "keep one, or choose with columns"
            )
        if key in ("name", *fields):
            found[key] = (index,)
        elif key in SPECS:
            warnings.warn(
                f"{table.path}: column {heading!r} is ignored: it is not a {kind}'s field", stacklevel=2
            )
        elif nearest := difflib.get_close_matches(
            key, fields, n=1, cutoff=0 if _RESOURCE.search(key) else 0.8
        ):
            warnings.warn(
                f"{table.path}: column {heading!r} is ignored; did you mean {nearest[0]!r}?", stacklevel=2
            )
    return found | table.stated


def _numbers(rows: Chunk, name: str, mark: str) -> Floats:
    spec = SPECS[name]
    known = {"": math.nan}
    for index, cell in enumerate(rows.cells[name]):
        if cell not in known:
            with files.located(rows.place(index)):
                with files.located(name):
                    plain = numerals.plain_number(cell, mark)
                known[cell] = checks.number(name, units.in_si(name, plain, spec.unit), spec.allowed)
    return np.array([known[cell] for cell in rows.cells[name]])
