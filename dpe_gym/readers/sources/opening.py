"""Site and trace files as tables, each with the `columns` meant for it, in one kind of coordinates."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from dpe_gym.readers.cells.coordinates import with_unit
from dpe_gym.readers.sources import fixes, sites
from dpe_gym.readers.sources.fixes import Source
from dpe_gym.readers.sources.options import Options
from dpe_gym.readers.text import formats, layouts
from dpe_gym.readers.text.columns import Stated
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.headings import DEGREES, LENGTHS, Position
from dpe_gym.readers.text.table import NoHeader, Table, find_table
from dpe_gym.scenarios.traces import MAX_FIXES
from dpe_gym.support import files

# For a trace, and for a file of which `centre` keeps a part. Both are read in pieces.
MAX_STREAMED_BYTES = 8 * 2**30
MAX_ROWS_TO_CUT = 100_000_000

_SITE_FORMATS = (formats.TEXT, formats.XLSX, formats.GEOJSON)


class Opened:
    """The files in `paths`, whose keys are "servers", "users" and "traces"."""

    def __init__(self, paths: Mapping[str, Path], options: Options) -> None:
        self._options, self._alone = options, len(paths) == 1
        self._own = dict(options.columns)
        self._shared = self._own.pop("", {})
        if self._shared.keys() & {"time", "user"} and "traces" in paths and "traces" not in self._own:
            self._own["traces"], self._shared = self._shared, {}
        for role in self._own.keys() - paths.keys():
            raise ValueError(f"columns.{role} is set, but there is no {role}_file for it to describe")
        self._shared_is_used = False
        self._trace_files = fixes.trace_files(paths["traces"]) if "traces" in paths else {}
        self.tables: dict[str, Table] = {}
        for role, path in paths.items():
            members = list(self._trace_files) if role == "traces" else [path]
            # A folder's first file stands for all until they are read.
            first = self._content(role, members[0])
            self._check_rows(
                role, path, itertools.chain([first], (self._content(role, m) for m in members[1:]))
            )
            self.tables[role] = self._table(role, first)
        if self._shared and not self._shared_is_used:
            role = next(iter(paths))
            raise ValueError(
                "columns is set, but every file has a header that is understood; say which one it is for, "
                f"as in columns = {{ {role} = {{ ... }} }} or --columns {role}.latitude=8,{role}.longitude=7"
            )
        choices = [self._positions(table) for table in self.tables.values()]
        # Each file's first choice, unless they disagree and the files can all be read in degrees.
        wanted = any(choice[0].unit == DEGREES for choice in choices)
        self.degrees = wanted and all(any(each.unit == DEGREES for each in choice) for choice in choices)
        for table, choice in zip(self.tables.values(), choices, strict=True):
            if not (wanted or choice[0].unit) and choice[-1].unit == DEGREES:
                warnings.warn(
                    f"{table.path}: x and y are read as metres, and the columns in degrees are not used; "
                    "set xy_unit, or name latitude and longitude in columns",
                    stacklevel=2,
                )
        self.positions = {role: self._position(table) for role, table in self.tables.items()}
        sizes = [LENGTHS.get(position.unit) for position in self.positions.values()]
        sizes += [LENGTHS["m"] for position in self.positions.values() if position.mercator is not None]
        if options.xy_unit is not None and LENGTHS.get(options.xy_unit) not in sizes:
            raise ValueError(
                f"xy_unit is {options.xy_unit!r}, but the positions read are in degrees or state their own "
                "unit; leave it out, or name x and y in columns"
            )

    def trace_sources(self) -> Iterator[Source]:
        for index, (path, name) in enumerate(self._trace_files.items()):
            table = self._table("traces", self._content("traces", path)) if index else self.tables["traces"]
            yield Source(table, self._position(table), name)

    def _content(self, role: str, path: Path) -> Content:
        if role == "traces":
            content = formats.open_content(path, MAX_STREAMED_BYTES)
            content.require(fixes.FORMATS, "a trace must be CSV, .xlsx, GeoJSON, GPX, .plt or SUMO's FCD XML")
            return content
        is_cut = self._options.centre is not None
        content = formats.open_content(path, MAX_STREAMED_BYTES if is_cut else formats.MAX_TEXT_BYTES)
        hint = "give it as traces_file (--traces)" if content.format in fixes.FORMATS else ""
        content.require(_SITE_FORMATS, hint or "sites must be a CSV, .xlsx or GeoJSON file")
        return content

    def _check_rows(self, role: str, path: Path, contents: Iterable[Content]) -> None:
        limit, remedy = MAX_ROWS_TO_CUT, ""
        if self._options.centre is None:
            limit = MAX_FIXES if role == "traces" else sites.MAX_SITES
            remedy = "; keep one area, with centre and radius_m"
        if any(count > limit for count in itertools.accumulate(map(layouts.count_rows, contents))):
            raise ValueError(f"{path}: it has more than the limit of {limit:,} rows{remedy}")

    def _table(self, role: str, content: Content) -> Table:
        views = layouts.views(content)

        def find(stated: Stated) -> Table:
            table = find_table(content, views, stated)
            if role == "traces":
                fixes.time_columns(table)
            return table

        def find_shared() -> Table:
            table = find(self._shared)
            self._shared_is_used = True
            return table

        if role in self._own or not self._shared:
            return find(self._own.get(role, {}))
        if self._alone:
            return find_shared()
        # Headings are for the files that have them, and numbers for those whose header is not understood.
        if all(isinstance(entry, str) for entries in self._shared.values() for entry in entries):
            try:
                return find_shared()
            except NoHeader as error:
                try:
                    return find({})
                except NoHeader:
                    raise error from None
        try:
            return find({})
        except NoHeader:
            return find_shared()

    def _positions(self, table: Table) -> list[Position]:
        settled = []
        for position in table.positions:
            try:
                with files.located(table.path):
                    settled.append(with_unit(position, self._options.xy_unit))
            except ValueError:
                if not settled:
                    raise
        return settled

    def _position(self, table: Table) -> Position:
        for position in self._positions(table):
            if (position.unit == DEGREES) == self.degrees:
                return position
        others = [other.path for other in self.tables.values() if other is not table]
        raise ValueError(
            f"{table.path} and {others[0]} use different coordinates; give latitude/longitude in both, "
            'or x/y in both (xy_unit = "degrees" reads x and y as longitude and latitude)'
        )
