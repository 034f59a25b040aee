"""Finding the files of a trace, and the table in each, whatever its format."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from dpe_gym.readers.sources.options import Options
from dpe_gym.readers.sources.trace_columns import Ambiguous, ColumnInference, time_columns
from dpe_gym.readers.text import bonnmotion, formats, ns2, table_views, waypoints, xml_traces
from dpe_gym.readers.text.columns import Stated
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.messages import first_few, warn
from dpe_gym.readers.text.table import NoHeader, Table, find_table
from dpe_gym.scenarios.traces import MAX_FIXES

# For a trace, and for a file of which `centre` keeps a part. Both are read in pieces.
MAX_STREAMED_BYTES = 8 * 2**30
MAX_ROWS_TO_CUT = 100_000_000

_NOT_DATA = re.compile(
    r"[._~].*|(readme|licen[cs]e)(\.\w+)?|labels\.txt|thumbs\.db|desktop\.ini|.*\.(md|pdf|(ns_)?params)", re.I
)
_TRACE_FORMATS = "CSV, .xlsx, GeoJSON, GPX, .plt, SUMO's FCD XML, or ns-2 or BonnMotion movement"

# Finds a file's table, given the columns that are stated for it.
Finder = Callable[[Stated], Table]


class TraceTables:
    """The files at `path`. `with_columns` calls a finder with the `columns` that are meant for the trace."""

    def __init__(self, path: Path, options: Options, with_columns: Callable[[Finder], Table]) -> None:
        self.names = _trace_files(path)
        self._options, self._with_columns = options, with_columns
        self._inference = ColumnInference(options)
        self._first = formats.open_content(next(iter(self.names)), MAX_STREAMED_BYTES)  # it may be a pipe
        self._simulation: Path | None = None

    def contents(self) -> Iterator[Content]:
        yield self._first
        for path in list(self.names)[1:]:
            yield formats.open_content(path, MAX_STREAMED_BYTES)

    def tables(self) -> Iterator[Table]:
        """The table of each file. A file that is no trace is passed over, unless none is one."""
        passed_over: dict[Path, ValueError] = {}
        for content in self.contents():
            try:
                yield self._table(content)
            except NoHeader as error:
                if isinstance(error, Ambiguous) and not error.has_header:
                    raise
                passed_over[content.path] = error
        if len(passed_over) == len(self.names):
            errors = list(passed_over.values())
            raise next((error for error in errors if isinstance(error, Ambiguous)), errors[0])
        if passed_over:  # one warning, as a data set may have notes for each of a thousand users
            first, *others = passed_over
            more = f", and so are {len(others):,} more ({first_few(others)})" if others else ""
            cause = str(passed_over[first]).removeprefix(str(first)).lstrip(":, ")
            warn(f"{first} is passed over, as it is not read as a trace{more}: {cause}")

    def _table(self, content: Content) -> Table:
        if content.format not in formats.TRACE_FORMATS:
            raise NoHeader(f"{content.path}: this is {content.format}; a trace must be {_TRACE_FORMATS}")
        if content.format in (formats.NS2, formats.BONNMOTION):
            return self._simulated_table(content)
        views = table_views.views(content)
        if (alike := self._inference.table_like_previous(content, views)) is not None:
            return alike

        def by_name(stated: Stated) -> Table:
            table = find_table(content, views, stated)
            time_columns(table)  # raises NoHeader if no heading names the time
            return table

        try:
            table = self._with_columns(by_name)
        except NoHeader:
            if content.format == formats.TEXT and bonnmotion.is_movements(content):
                return self._simulated_table(content)
            table = self._with_columns(functools.partial(self._inference.table, content, views))
        if content.format == formats.GPX and xml_traces.has_routes(content):
            if not table.sample:
                raise NoHeader(
                    f"{content.path}: it has a route but no track, and a route is a plan, not recorded "
                    "movement; export it as a track (<trk>) with a time for each point"
                )
            table = dataclasses.replace(table, remark="its routes are plans, and are left out")
        return self._inference.with_point_order(table)

    def _simulated_table(self, content: Content) -> Table:
        # All commands are in memory at once.
        formats.check_bytes(content.path, sum(map(len, content.blocks())), formats.MAX_TEXT_BYTES)
        nodes = ns2.read_nodes(content) if content.format == formats.NS2 else bonnmotion.read_nodes(content)
        if len(nodes) > 1:
            if other := self._simulation:
                raise ValueError(f"{other} and {content.path} each number their own nodes; give one of them")
            self._simulation = content.path
        paths = waypoints.present_paths(nodes)
        states_absences = any(len(node.present_s) > 1 for node in nodes.values())
        is_cut = self._options.centre is not None
        # Where the node comes and goes, by a switch or across an area's edge, it needs a point in each slot.
        step_s = self._options.fine_step_s if states_absences or is_cut else self._options.max_gap_s
        total_s = sum(path[-1].time_s - path[0].time_s for _, path in paths)
        limit = MAX_ROWS_TO_CUT if is_cut else MAX_FIXES
        if total_s >= limit * step_s:
            raise ValueError(
                f"{content.path}: its nodes last {total_s:,.0f} s in all, which at a point every "
                f"{step_s:g} s passes the limit of {limit:,}; shorten it, or raise max_gap_s"
            )
        view = table_views.View(functools.partial(waypoints.rows, paths, step_s))
        table = self._with_columns(functools.partial(find_table, content, [view]))
        return dataclasses.replace(table, states_absences=states_absences)


def _trace_files(path: Path) -> dict[Path, str]:
    """The files of a trace, each with the name of its user."""
    if not path.is_dir():
        return {path: _stem(path)}
    found = {}
    for file in sorted(path.rglob("*")):
        relative = file.relative_to(path)
        if not file.is_file() or any(map(_NOT_DATA.fullmatch, relative.parts)):
            continue
        if not file.stat().st_size:
            warn(f"{file}: the file is empty, and is left out")
        elif file.parent.name == "Trajectory":  # Geolife has one such folder for each user
            found[file] = file.absolute().parent.parent.name
        else:
            found[file] = relative.with_name(_stem(file)).as_posix()
    if not found:
        raise ValueError(f"{path}: the folder has no files; it must have a file for each user")
    return found


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem
