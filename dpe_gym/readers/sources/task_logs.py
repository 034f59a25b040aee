"""Reading a log of tasks from one table."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.readers.cells import numerals, units
from dpe_gym.readers.cells.times import TimeReader, Times
from dpe_gym.readers.sources.options import Options
from dpe_gym.readers.sources.trace_tables import MAX_STREAMED_BYTES
from dpe_gym.readers.text import formats, headings, table_views
from dpe_gym.readers.text.columns import Stated
from dpe_gym.readers.text.delimited import MISSING, Row, has_digit
from dpe_gym.readers.text.headings import Columns
from dpe_gym.readers.text.log_headings import DEPENDENCY, HEADINGS, log_columns, name_and_unit
from dpe_gym.readers.text.messages import first_few, warn
from dpe_gym.readers.text.table import Chunk, Table, first_rows, is_word, stated_indices
from dpe_gym.scenarios.task_log import QUANTITIES, TaskLog, check_known, indices_in
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats, Ints

MAX_LOGGED_TASKS = 12_000_000

# For each column of numbers, its field in the log and its kind of unit.
_NUMBERS = {
    "size": ("data_bits", "bit"),
    "cycles_per_bit": ("cycles_per_bit", "cycles/bit"),
    "cycles": ("cycles", "cycles"),
    "deadline": ("deadline_s", "s"),
    "utility": ("utility", ""),
}


# For each user or class of a log, in the order in which they appear: its number, and where it first stands.
Labels = dict[str, tuple[int, str]]


class LogReading(NamedTuple):
    log: TaskLog
    users: Labels
    note: str  # the columns that were read, with their units, and those that were not


def read_task_log(path: Path, options: Options, class_names: Sequence[str]) -> LogReading:
    """Read the log at `path`. A column of classes must hold some of `class_names`."""
    table = _find_table(path, options.log_columns)
    columns = dict(table.stated)
    with files.located(path):
        unit_of = _units(table.header.cells, columns, options.size_unit)
    fields, labels = _read_columns(table, unit_of, options.day_first)
    if "class" in columns and labels["class"].keys().isdisjoint(class_names):
        warn(
            f"{path}: the classes {first_few(list(labels['class']))} are not used, as task_classes has "
            f"{first_few(class_names)}; give task_classes with the log's names"
        )
        del columns["class"], fields["task_class"], fields["class_names"]
    else:
        check_names("class", labels["class"], class_names, "task_classes")
    log = TaskLog(**fields)
    if log.deadline_s is not None and np.std(log.deadline_s - log.arrival_s) < np.std(log.deadline_s) / 2:
        warn(f"{path}: the deadlines rise with the time, but are read as seconds from each task's arrival")
    return LogReading(log, labels["user"], _columns_note(table, columns, unit_of))


def _columns_note(table: Table, columns: Columns, unit_of: dict[str, str]) -> str:
    """Say which columns were read and which were not, and warn of unused ones that seem to matter."""
    header = [heading or f"column {index + 1}" for index, heading in enumerate(table.header.cells)]
    used = {index for indices in columns.values() for index in indices}
    unused = [heading for index, heading in enumerate(header) if index not in used]
    for heading in unused:
        key = headings.key(heading)
        if DEPENDENCY.search(key):
            warn(f"{table.path}: column {heading!r} is ignored; dependencies between tasks are not modelled")
        for name in ("size", "cycles", "deadline"):
            if name in key and not any(read.startswith(name) for read in columns):
                warn(f"{table.path}: column {heading!r} is ignored; to read it, name it in columns as {name}")
    read = []
    for name, indices in columns.items():
        unit = f" in {unit_of[name]}" if unit_of.get(name) else ""
        read.append(f"{name} from {' and '.join(header[index] for index in indices)}{unit}")
    return ", ".join(read) + (f"; not used: {first_few(unused, 20)}" if unused else "")


def check_names(kind: str, labels: Labels, known: Sequence[str], source: str) -> None:
    """Refuse the first of a log's users or classes that is not `known`, with its row."""
    known_names = set(known)
    for name, (_, place) in labels.items():
        if name not in known_names:
            with files.located(place):
                check_known(kind, [name], known, source)


def _find_table(path: Path, stated: Stated) -> Table:
    """The table below the first row that has the time's heading, with all its known columns as `stated`."""
    checks.all_of("name in columns for tasks", stated, HEADINGS)
    content = formats.open_content(path, MAX_STREAMED_BYTES)
    content.require((formats.TEXT, formats.XLSX), "a task log must be a CSV or .xlsx file")
    if table_views.count_rows(content) > MAX_LOGGED_TASKS:
        raise ValueError(f"{path}: it has more than the limit of {MAX_LOGGED_TASKS:,} tasks")
    for view in table_views.views(content):
        head = first_rows(view)
        for at, (line, cells) in enumerate(head[: table_views.HEAD_ROWS]):
            cells = cells[1:] if view.separator == " " and cells[0] == "#" else cells
            below = [row.cells for row in head[at + 1 :]]
            is_title = sum(map(bool, cells)) < 2 and any(sum(map(bool, row)) > 1 for row in below[:5])
            if is_title or (columns := stated_indices(cells, stated)) is None:
                continue
            first_time = cells[columns["time"][-1]] if "time" in columns else ""
            if has_digit(first_time) and not is_word(first_time) and isinstance(stated["time"][-1], int):
                return Table(path, view, Row(line - 1, [""] * len(cells)), [cells, *below], [], columns)
            with files.located(f"{path}, row {line}"):
                columns = log_columns(cells, columns)
            if "time" in (columns := _with_date(columns, below)):
                return Table(path, view, Row(line, cells), below, [], columns)
    named = [repr(entry) for entries in stated.values() for entry in entries if isinstance(entry, str)]
    raise ValueError(
        f"{path}: no header with {' and '.join([*named, 'a time column'])}; name the columns in columns, by "
        "heading or counted from 1, as in columns = { time = 2, size = 4 } or --columns time=2,size=4"
    )


def _with_date(columns: Columns, rows: list[list[str]]) -> Columns:
    """`columns`, with a column of dates as the first of the time's, unless the times have their own dates."""
    date = columns.pop("date", ())
    if "time" not in columns:
        return {"time": date} | columns if date else columns
    time = columns["time"]
    first_time = next((cells[time[-1]] for cells in rows if time[-1] < len(cells)), "")
    return (
        columns if len(time) > 1 or headings.HAS_DATE.search(first_time) else columns | {"time": date + time}
    )


def _units(header: list[str], columns: Columns, size_unit: str | None) -> dict[str, str]:
    """The unit of each column of numbers, which is "" for a size that only the cells can give one."""
    if size_unit is not None and "size" not in columns:
        raise ValueError(
            f"size_unit is {size_unit!r}, but no column holds sizes; name it in columns, as size"
        )
    found = {}
    for name in columns.keys() & _NUMBERS.keys():
        heading, kind = header[columns[name][0]], _NUMBERS[name][1]
        found[name] = unit = name_and_unit(heading)[1]
        if name == "deadline":
            found[name] = unit or "s"
        try:
            factor = _factor(found[name], kind)
        except ValueError as error:
            if name != "size" or size_unit is None:
                remedy = "; or state it as size_unit (--size-unit)" if name == "size" else ""
                raise ValueError(f"the heading {heading!r}: {error}{remedy}") from None
            unit = ""  # such as mb, which size_unit settles
        if name == "size" and size_unit is not None:
            if unit and factor != _factor(size_unit, kind):
                raise ValueError(f"size_unit is {size_unit!r}, but the heading {heading!r} says {unit}")
            found[name] = size_unit
    return found


def _factor(unit: str, kind: str) -> float:
    """What one of the unit is in SI. A size without a unit is NaN."""
    if not unit:
        return math.nan if kind == "bit" else 1.0
    if kind == "s" and unit.lower() in headings.SECONDS and unit != "Ms":
        return headings.SECONDS[unit.lower()]
    return units.factor_of(unit.replace(" per ", "/"), kind, f"the unit {unit!r} is unknown or ambiguous")


def _read_columns(
    table: Table, unit_of: dict[str, str], day_first: bool | None
) -> tuple[dict[str, Any], dict[str, Labels]]:
    """The fields of the TaskLog, sorted by time, and the labels of its "user" and "class" columns."""
    *date, time = table.stated["time"]
    columns = table.stated | {"time": (time,)} | ({"date": tuple(date)} if date else {})
    unit_s = _time_unit_s(table, time)
    reader = TimeReader(day_first)
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    labels: dict[str, Labels] = {"user": {}, "class": {}}
    for chunk in table.chunks(columns):
        times = reader.read(chunk, chunk.cells["time"], chunk.cells.get("date"), unit_s)
        for index in np.flatnonzero(np.isnan(times.seconds))[:1]:
            raise ValueError(
                f"{chunk.place(index)}: the time is {chunk.cells['time'][index]!r}; every task needs one"
            )
        pieces["seconds"].append(times.seconds)
        pieces["day"].append(times.day)
        mark = numerals.decimal_mark([chunk.cells[name] for name in unit_of], chunk.separator)
        for name in columns:
            if name in unit_of:
                pieces[name].append(_numbers(chunk, name, unit_of[name], mark))
            elif name in labels:
                pieces[name].append(_label_numbers(chunk, name, labels[name]))
    if not pieces:
        raise ValueError(f"{table.path}: it has no rows below the header; it must have a row for each task")
    read = {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}
    seconds = reader.seconds(Times(read["seconds"], read["day"]))
    order = np.argsort(seconds, kind="stable")
    # To a microsecond, as Unix times have no more digits.
    fields: dict[str, Any] = {"arrival_s": (seconds[order] - seconds.min()).round(6)}
    fields |= {_NUMBERS[name][0]: read[name][order] for name in unit_of}
    for name, field in (("user", "user"), ("class", "task_class")):
        if name in read:
            names = sorted(labels[name], key=lambda label: (len(label), label))  # 2 comes before 10
            fields[f"{name}_names"], fields[field] = (
                names,
                indices_in(names, list(labels[name]))[read[name][order]],
            )
    return fields, labels


def _label_numbers(chunk: Chunk, name: str, labels: Labels) -> Ints:
    """Each row's number for its user or class. New ones are added to `labels`."""
    cells = [unicodedata.normalize("NFC", cell).strip("\x00") for cell in chunk.cells[name]]
    for index, cell in enumerate(cells):
        if not cell:
            raise ValueError(f"{chunk.place(index)}: the {name} is empty; every task needs one")
        if cell not in labels:
            labels[cell] = len(labels), chunk.place(index)
    return np.array([labels[cell][0] for cell in cells])


def _time_unit_s(table: Table, index: int) -> float | None:
    """The unit that the time's heading states. One that is not known, such as slots, is warned of."""
    heading = table.header.cells[index]
    with files.located(table.path):
        unit_s = headings.time_unit_s(heading)
    has_dates = any(headings.HAS_DATE.search(cells[index]) for cells in table.sample if index < len(cells))
    if unit_s is None and name_and_unit(heading)[1] and not has_dates:
        warn(f"{table.path}: the heading {heading!r} has no known unit, so the times are read as seconds")
    return unit_s


def _numbers(chunk: Chunk, name: str, unit: str, mark: str) -> Floats:
    """A column in SI. A cell's own unit comes before the column's."""
    (field, kind), cells = _NUMBERS[name], chunk.cells[name]
    allowed, factor = QUANTITIES[field], _factor(unit, kind)
    values = numerals.plain_floats(cells, mark) * factor
    for index in np.flatnonzero(~((values >= allowed.low) & (values <= allowed.high))).tolist():
        with files.located(chunk.place(index)):
            if MISSING.fullmatch(cells[index]):
                raise ValueError(
                    f"the {name} is {repr(cells[index]) if cells[index] else 'empty'}; every task needs one"
                )
            plain = numerals.plain_number(cells[index], mark)
            value = units.in_si(f"the {name}", plain, kind) * (1.0 if plain[-1].isalpha() else factor)
            if math.isnan(value):
                raise ValueError(
                    f"the size {cells[index]} has no unit; state it as size_unit (--size-unit), such as kbit "
                    'or MB, or in the heading, as in "size (kbit)"'
                )
            if not allowed.low <= value <= allowed.high:
                raise ValueError(f"the {name} is {cells[index]}; it must be {allowed.text}")
        values[index] = value
    return values
