"""What the headings of a task log mean, and the units that they state."""

import re
import unicodedata

from dpe_gym.readers.text import headings
from dpe_gym.readers.text.headings import SECONDS, Columns

# Each name that `columns` may give, with its headings in lower case and without spaces or a unit. A heading
# that fits an earlier pattern is preferred, as the time of a task's submission is to that of its start.
HEADINGS = {
    "time": (
        r"(arrival|arrived?|generat(ion|ed)|gen|submi(t|tted|ssion)|released?|creat(e|ed|ion))"
        r"(date)?(time|timestamp|at)?|request(ed)?(time|timestamp|at)",
        r"time|timestamp|datetime|unixtime|epoch|ts?|utc",
        r"start(ed)?(time|at)?",
    ),
    "date": (r"(arrival)?date",),
    "user": (
        r"(user|device|ue|client|vehicle|sensor)(name|id|no|nr|index)?|uid",
        r"(src|source|origin|node)(node|device)?(name|id)?",
    ),
    "size": (r"(data|input|payload)(data)?(size)?|size",),
    "cycles_per_bit": (r"(cpu)?cycles(per)?bit|(processing|comput(ing|ation))(density|intensity)",),
    "cycles": (r"(total|required)?(cpu)?cycles",),
    "deadline": (
        r"(relative)?deadline|ddl|max(imum)?(delay|latency)|(delay|latency)(budget|limit|tolerance)",
    ),
    "utility": (r"utility",),
    "class": (r"class(name)?", r"type|category"),
}
DEPENDENCY = re.compile(r"depend|predecessor|successor|parent|child|prerequisite|^deps?$|^preds?$|^dag")

_BRACKETED = re.compile(r"(.*?)[(\[](?:in )?(.*)[)\]]\s*")
# As in "cycles_per_byte" and "CPU Mcycles/MB": the prefix of the cycles, and the unit of size.
_CYCLES_PER_SIZE = re.compile(
    r"(?:task|job)?(?:cpu)?([kmg]?)cycles(?:per|/)((?:[kmgt]i?)?(?:b|bits?|bytes?))", re.I
)
_BEFORE_UNIT = re.compile(r"^|[\s_/-]+(in[\s_]+)?|(?<=[a-z])(?=[A-Z])")
_UNIT = re.compile(r"([kmgt]i?)?(b|bits?|bytes?)|([kmg]|mega|giga)?cycles|[kmg]|" + "|".join(SECONDS), re.I)


def log_columns(header: list[str], stated: Columns) -> Columns:
    """The `stated` columns, and those that the other headings name."""
    columns = dict(stated)
    for name, patterns in HEADINGS.items():
        taken = {index for indices in columns.values() for index in indices}
        free = {
            index: name_and_unit(heading)[0] for index, heading in enumerate(header) if index not in taken
        }
        for pattern in patterns:
            found = [index for index, plain in free.items() if _fits(pattern, plain)]
            if name in columns or not found:
                continue
            if len(found) > 1:
                both = " and ".join(repr(header[index]) for index in found[:2])
                raise ValueError(
                    f"both {both} could be the {name}; choose with columns, as in {name}={found[0] + 1}"
                )
            columns[name] = (found[0],)
    if "cycles" in columns and re.search("/| per ", name_and_unit(header[columns["cycles"][0]])[1]):
        columns.setdefault("cycles_per_bit", columns.pop("cycles"))
    if "cycles" in columns and "cycles_per_bit" in columns:
        del columns["cycles_per_bit" if "cycles" in stated else "cycles"]
    return columns


def name_and_unit(heading: str) -> tuple[str, str]:
    """A heading's name, and its unit or "". "Task size (KB)" and "TaskSizeKB" are both tasksize in KB."""
    heading = unicodedata.normalize("NFKC", heading)
    if bracketed := _BRACKETED.fullmatch(heading):
        return _compact(bracketed[1]), bracketed[2].strip()
    if _fits(HEADINGS["cycles_per_bit"][0], _compact(heading)):
        return _compact(heading), ""
    if per_size := _CYCLES_PER_SIZE.fullmatch(re.sub(r"[\s_-]", "", heading)):
        prefix, size_unit = per_size.groups()
        return "cyclesperbit", f"{prefix}cycles/{size_unit}"
    for gap in _BEFORE_UNIT.finditer(heading):
        name, unit = _compact(heading[: gap.start()]), heading[gap.end() :]
        if _UNIT.fullmatch(unit):
            # Some units name the quantity too, as in "Mcycles" and "input_bytes".
            if unit.lower().endswith("cycles") and not name.endswith("cycles"):
                return name + "cycles", unit
            if unit.lower().endswith(("bits", "bytes")) and not name.endswith("size"):
                return name + "size", unit
            if name:
                return name, unit
    return _compact(heading), ""


def _compact(text: str) -> str:
    return "".join(headings.words(text))


def _fits(pattern: str, plain: str) -> bool:
    return bool(re.fullmatch(f"(task|job)?({pattern})", plain))
