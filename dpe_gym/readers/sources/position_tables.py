"""Opening a scenario's site and trace files as tables, all in degrees or all on a plane."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from dpe_gym.readers.cells.coordinates import with_unit
from dpe_gym.readers.sources import sites
from dpe_gym.readers.sources.options import Options
from dpe_gym.readers.sources.trace_tables import MAX_ROWS_TO_CUT, MAX_STREAMED_BYTES, Finder, TraceTables
from dpe_gym.readers.text import formats, table_views
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.headings import DEGREES, LENGTHS, Position
from dpe_gym.readers.text.messages import warn
from dpe_gym.readers.text.table import NoHeader, Table, find_table
from dpe_gym.scenarios.traces import MAX_FIXES
from dpe_gym.support import files


class PositionTables:
    """The tables of the files in `paths`, whose keys are "servers", "users" and "traces"."""

    def __init__(self, paths: Mapping[str, Path], options: Options) -> None:
        self._options, self._is_one_file = options, len(paths) == 1
        self._own = dict(options.columns)  # the columns for one file each; _shared are for whichever fits
        self._shared = self._own.pop("", {})
        if self._shared.keys() & {"time", "user"} and "traces" in paths and "traces" not in self._own:
            self._own["traces"], self._shared = self._shared, {}
        for role in self._own.keys() - paths.keys():
            raise ValueError(f"columns.{role} is set, but there is no {role}_file for it to describe")
        self._shared_is_used = False
        self.by_role: dict[str, Table] = {}
        for role, path in paths.items():
            if role == "traces":
                traces = TraceTables(path, options, functools.partial(self._table, role))
                self._check_rows(role, path, traces.contents())
                self._trace_names, self._trace_tables = traces.names, traces.tables()
                # A folder's first trace stands for all until they are read.
                self.by_role[role] = next(self._trace_tables)
            else:
                self.by_role[role] = self._site_table(role, path)
        if self._shared and not self._shared_is_used:
            role = next(iter(paths))
            raise ValueError(
                "columns is set, but every file has a header that is understood; say which one it is for, "
                f"as in columns = {{ {role} = {{ ... }} }} or --columns {role}.latitude=8,{role}.longitude=7"
            )
        choices = [self._positions(table) for table in self.by_role.values()]
        # Each file's first choice, unless they disagree and the files can all be read in degrees.
        prefer_degrees = any(choice[0].unit == DEGREES for choice in choices)
        all_have_degrees = all(any(each.unit == DEGREES for each in choice) for choice in choices)
        self.degrees = prefer_degrees and all_have_degrees
        for table, choice in zip(self.by_role.values(), choices, strict=True):
            if not (prefer_degrees or choice[0].unit) and choice[-1].unit == DEGREES:
                warn(
                    f"{table.path}: x and y are read as metres, and the columns in degrees are not used; "
                    "set xy_unit, or name latitude and longitude in columns"
                )
        self.positions = {role: self._position(table) for role, table in self.by_role.items()}
        units_m = [LENGTHS.get(position.unit) for position in self.positions.values()]
        units_m += [LENGTHS["m"] for position in self.positions.values() if position.mercator is not None]
        if options.xy_unit is not None and LENGTHS.get(options.xy_unit) not in units_m:
            raise ValueError(
                f"xy_unit is {options.xy_unit!r}, but the positions read are in degrees or state their own "
                "unit; leave it out, or name x and y in columns"
            )

    def trace_sources(self) -> Iterator[tuple[Table, Position, str]]:
        for table in itertools.chain([self.by_role["traces"]], self._trace_tables):
            yield table, self._position(table), self._trace_names[table.path]

    def _site_table(self, role: str, path: Path) -> Table:
        is_cut = self._options.centre is not None
        content = formats.open_content(path, MAX_STREAMED_BYTES if is_cut else formats.MAX_TEXT_BYTES)
        hint = "give it as traces_file (--traces)" if content.format in formats.TRACE_FORMATS else ""
        content.require(formats.SITE_FORMATS, hint or "sites must be a CSV, .xlsx or GeoJSON file")
        self._check_rows(role, path, [content])
        table = self._table(role, functools.partial(find_table, content, table_views.views(content)))
        if "polyline" in table.positions[0].columns:
            raise ValueError(f"{path}: its rows are trips, not sites; give it as traces_file (--traces)")
        return table

    def _check_rows(self, role: str, path: Path, contents: Iterable[Content]) -> None:
        limit, remedy = MAX_ROWS_TO_CUT, ""
        if self._options.centre is None:
            limit = MAX_FIXES if role == "traces" else sites.MAX_SITES
            remedy = "; keep one area, with centre and radius_m"
        if any(count > limit for count in itertools.accumulate(map(table_views.count_rows, contents))):
            raise ValueError(f"{path}: it has more than the limit of {limit:,} rows{remedy}")

    def _table(self, role: str, find: Finder) -> Table:
        """Call `find` with the `columns` that are meant for this file."""
        if role in self._own or not self._shared:
            return find(self._own.get(role, {}))
        # Headings are for the files that have them, and numbers for those whose header is not understood.
        by_heading = all(isinstance(entry, str) for entries in self._shared.values() for entry in entries)
        if not self._is_one_file and not by_heading:
            with suppress(NoHeader):
                return find({})
        try:
            table = find(self._shared)
        except NoHeader:
            if not self._is_one_file and by_heading:
                with suppress(NoHeader):
                    return find({})
            raise
        self._shared_is_used = True
        return table

    def _positions(self, table: Table) -> list[Position]:
        usable = []
        for position in table.positions:
            try:
                with files.located(table.path):
                    usable.append(with_unit(position, self._options.xy_unit))
            except ValueError:
                if not usable:
                    raise
        return usable

    def _position(self, table: Table) -> Position:
        for position in self._positions(table):
            if (position.unit == DEGREES) == self.degrees:
                return position
        others = [other.path for other in self.by_role.values() if other is not table]
        raise ValueError(
            f"{table.path} and {others[0]} use different coordinates; give latitude/longitude in both, "
            'or x/y in both (xy_unit = "degrees" reads x and y as longitude and latitude)'
        )
