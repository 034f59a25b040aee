"""Reading servers or users from one table, and checking where they lie."""

import difflib
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpe_gym.model.network import specs
from dpe_gym.readers.cells import numerals, units
from dpe_gym.readers.cells.coordinates import axis_cells, axis_names, read_coordinates
from dpe_gym.readers.sources import geography
from dpe_gym.readers.sources.geography import Area
from dpe_gym.readers.text import headings
from dpe_gym.readers.text.headings import DEGREES, Columns, Position
from dpe_gym.readers.text.messages import LeftOut, first_few, warn
from dpe_gym.readers.text.table import Chunk, Table
from dpe_gym.scenarios.outliers import outliers
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats, Ints

MAX_SITES = 1_000_000
SPECS = {name: spec for name, spec in specs(Scenario).items() if name != "gain"}

_RESOURCE = re.compile(r"cpu|bandwidth|capacity|power|data_?size")


class Sites(NamedTuple):
    """The K servers or users of one file."""

    path: Path
    lines: Ints
    values: Floats  # (K, 2): latitude and longitude in degrees, or x and y in metres
    labels: dict[str, list[str]]  # each column of names or ids, by which a gain file may refer to the sites
    fields: dict[str, Floats]  # NaN where a cell is empty
    n_rows: int  # in the file, before any were cut or merged

    def take(self, indices: Ints) -> "Sites":
        labels = {name: [column[index] for index in indices] for name, column in self.labels.items()}
        fields = {name: column[indices] for name, column in self.fields.items()}
        return Sites(self.path, self.lines[indices], self.values[indices], labels, fields, self.n_rows)


def field_names(kind: str) -> list[str]:
    return [name for name, spec in SPECS.items() if spec.per in (kind, "link")]


def read_sites(table: Table, position: Position, kind: str, area: Area | None) -> Sites:
    """Read the sites of a `kind`, "server" or "user". With an `area`, only those in it are kept."""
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
    filled = {name: column for name, column in columns.items() if not np.isnan(column).all()}
    label_cells = {name: rows.cells[name] for name in ("name", "id", *labels) if name in rows.cells}
    return Sites(table.path, rows.lines, values, label_cells, filled, n_rows)


def check_positions(site_files: Collection[Sites], degrees: bool) -> None:
    """Refuse a site with swapped coordinates, and warn of outliers."""
    values = np.vstack([sites.values for sites in site_files])
    around = Area(geography.middle(values, degrees), geography.FAR_M, degrees)
    # The lower median, so that a network which is wide everywhere has no outliers but two clusters do.
    far_m = max(around.radius_m, 5 * np.quantile(around.distance_m(values), 0.4, method="lower"))
    for sites in site_files:
        distance_m = around.distance_m(sites.values)
        is_far = distance_m > far_m
        if degrees and (swapped := np.flatnonzero(is_far & around.holds(sites.values[:, ::-1]))).size:
            latitude, longitude = sites.values[swapped[0]]
            raise ValueError(
                f"{sites.path}, row {sites.lines[swapped[0]]}: latitude {latitude:g} and longitude "
                f"{longitude:g} look swapped against the other sites, which lie near "
                f"{around.centre[0]:.2f}, {around.centre[1]:.2f}"
            )
        position_m = geography.project(sites.values, around.centre) if degrees else sites.values
        is_outlier = outliers(position_m)
        distance_m[is_outlier] = np.linalg.norm(position_m - np.median(position_m, 0), axis=1)[is_outlier]
        if np.any(is_far | is_outlier):
            first, *others = np.flatnonzero(is_far | is_outlier)
            subject = f"the site {sites.labels['name'][first]!r}" if "name" in sites.labels else "this site"
            rows = first_few(sites.lines[others].tolist())
            more = f" (and {len(others):,} more are far too, in row {rows})" if others else ""
            warn(
                f"{sites.path}, row {sites.lines[first]}: {subject} is {distance_m[first] / 1000:,.0f} km "
                f"from the rest{more}; centre with radius_m keeps one area"
            )


def merged(sites: Sites, position_m: Floats, within_m: float) -> Sites:
    """One site for each mast. Each cell absorbs the later ones within `within_m`, so no chains form."""
    from scipy.spatial import KDTree

    tree = KDTree(position_m)
    mast = np.full(len(position_m), -1)
    for site in range(len(mast)):
        if mast[site] < 0:
            near = np.array(tree.query_ball_point(position_m[site], within_m))
            mast[near[mast[near] < 0]] = site
    for name, column in sites.fields.items():
        for site in np.flatnonzero((column != column[mast]) & ~np.isnan(column))[:1]:
            warn(
                f"{sites.path}, row {sites.lines[site]}: this cell is merged into row "
                f"{sites.lines[mast[site]]}, and its own {name} is not used"
            )
    return sites.take(np.unique(mast))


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
    n_rows = n_kept = 0
    unplaced, nearest_m = LeftOut(), math.inf
    for chunk in table.chunks(columns):
        n_rows += len(chunk.lines)
        if area is not None:
            values, errors = read_coordinates(chunk, position)
            distance_m = area.distance_m(values)
            for index in np.flatnonzero(np.isnan(distance_m)).tolist():
                unplaced.add(f"{chunk.place(index)}: {errors.get(index, 'no position')}")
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
    if unplaced.count == n_rows:
        raise ValueError(unplaced.first_cause)
    if area is not None and nearest_m > area.radius_m:
        order = "latitude, longitude" if position.unit == DEGREES else "x, y"
        raise ValueError(
            f"{table.path}: none of its {n_rows:,} sites is {area}; the nearest is "
            f"{geography.length_text(nearest_m)} away (centre is {order})"
        )
    unplaced.report()
    cells = {name: [cell for chunk in kept for cell in chunk.cells[name]] for name in columns}
    return kept[0]._replace(lines=np.concatenate([chunk.lines for chunk in kept]), cells=cells), n_rows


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
        least_similarity = 0 if _RESOURCE.search(key) else 0.8
        if key in ("name", *fields):
            found[key] = (index,)
        elif key in SPECS:
            warn(f"{table.path}: column {heading!r} is ignored: it is not a {kind}'s field")
        elif nearest := difflib.get_close_matches(key, fields, n=1, cutoff=least_similarity):
            warn(f"{table.path}: column {heading!r} is ignored; did you mean {nearest[0]!r}?")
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
