"""The flags that several commands share, and how their values are read."""

import functools
import inspect
import re
import tomllib
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from dpe_bench.methods.importing import import_module
from dpe_bench.reports.tables import printable
from dpe_gym import Scenario
from dpe_gym.readers.loading import read_scenario
from dpe_gym.scenarios.parameters import MOBILITY_FIELDS, TASK_FIELDS
from dpe_gym.scenarios.presets import PRESETS
from dpe_gym.support import files

SCENARIO_HELP = f"A preset ({', '.join(PRESETS)}) or a TOML file."
DEFAULT_HELP = (
    "By default paper; commute with --traces, --movement or --state-bits; "
    "sensors with --tasks or a task field."
)
Jobs = Annotated[int, Option(help="Worker processes; -1 for one on each core.")]
Dask = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier run left in --out.")]
Out = Annotated[Path | None, Option(help="A run with the same settings carries on here.")]
Daur = Annotated[bool, Option(help="Run DAUR for the ratios, also when it is not in --methods.")]
Tuned = Annotated[Path | None, Option(help="A file from dpe tune, with the rules' options.")]
Fresh = Annotated[bool, Option("--fresh", help="Use no shipped or cached solutions.")]
TrustPickle = Annotated[bool, Option("--trust-pickle", help="Allow SB3 zips, which can run any code.")]

_NUMBER = re.compile(r"[-+]?\d+(_\d+)*(\.\d*)?([eE][-+]?\d\d?)?")
_WITH_COMMAS = re.compile(r"\d{1,3}(,\d{3})+")


def _text(flag: str, metavar: str, help_text: str) -> Any:
    return Annotated[str | None, Option(flag, metavar=metavar, help=help_text)]


# By the keyword of load_scenario that each sets. It parses and checks the values.
_SCENARIO_FLAGS = {
    "servers_file": _text("--servers", "FILE", "A file of servers."),
    "users_file": _text("--users", "FILE", "A file of users."),
    "gain_file": _text("--gains", "FILE", "Measured gains, users x servers."),
    "gain_unit": _text("--gain-unit", "UNIT", "linear or dB."),
    "gain_variable": _text("--gain-variable", "NAME", "The matrix to take from a MATLAB file."),
    "traces_file": _text(
        "--traces", "PATH", "Recorded movement: a file, or a folder with one for each user."
    ),
    "tasks_file": _text("--tasks", "FILE", "A log of tasks to replay."),
    "size_unit": _text("--size-unit", "UNIT", "Of the log's task sizes, such as kbit or MB."),
    "max_gap_s": _text("--max-gap", "TIME", "A user is idle in a longer gap of its trace, such as 5min."),
    "day_first": Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read a date such as 03/04/2024.")
    ],
    "columns": Annotated[
        list[str] | None,
        Option(metavar="ROLE=COLUMN,...", help="Such as latitude=8,longitude=7: from 1, or by heading."),
    ],
    "xy_unit": _text("--xy-unit", "UNIT", "Of x and y: m, km, ft, us-ft, mi or degrees."),
    "centre": _text("--centre", "LAT,LON", "Keep the sites within --radius of this point."),
    "radius_m": _text("--radius", "LENGTH", "The radius of the area, such as 2km."),
    "merge_within_m": _text("--merge-within", "LENGTH", "Merge servers this close; 0 for cells on one mast."),
    "state_bits": _text("--state-bits", "SIZE", "What follows a user to a new server, such as 200MB."),
    "movement": _text("--movement", "NAME", "waypoints, street_grid, gauss_markov or a registered model."),
    "channel": _text("--channel", "NAME", "path_loss, shadowing or a registered model."),
    "arrivals": _text("--arrivals", "NAME", "poisson, bursts, periodic or a registered model."),
    "imports": Annotated[
        list[str] | None,
        Option(
            "--import", metavar="MODULE", help="Run this module or .py file first, to register its models."
        ),
    ],
    "others": Annotated[
        list[str] | None, Option("--field", metavar="NAME=VALUE", help="Any field of the scenario.")
    ],
}


def with_scenario_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags that change a scenario. It gets those in use as its argument `fields`."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        fields = without_none(**{name: arguments.pop(name) for name in _SCENARIO_FLAGS})
        for source in fields.pop("imports", ()):
            with files.located(f"--import {source}"):
                import_module(source, str(Path.cwd()))
        if "columns" in fields:
            fields["columns"] = ",".join(fields["columns"])
        others = pairs("--field", fields.pop("others", None))
        if twice := sorted(others.keys() & fields.keys()):
            raise ValueError(f"{twice[0]} is set by --field and by its own flag; give one of them")
        command(fields=fields | others, **arguments)

    own = [one for one in inspect.signature(command).parameters.values() if one.name != "fields"]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _SCENARIO_FLAGS.items()
    ]
    vars(wrapper)["__signature__"] = inspect.Signature([*own, *added])
    wrapper.__annotations__ = {one.name: one.annotation for one in (*own, *added)}
    return wrapper


def default_preset(fields: dict[str, Any], otherwise: str = "paper") -> str:
    if fields.keys() & {"tasks_file", *TASK_FIELDS}:
        return "sensors"
    return "commute" if fields.keys() & {"traces_file", *MOBILITY_FIELDS} else otherwise


def scenario_from(name: str, fields: dict[str, Any]) -> Scenario:
    """Load the scenario, and print what was read from the user's files."""
    scenario, notes = read_scenario(name, **fields)
    for note in notes:
        print(printable(note))
    return scenario


def count(*names: str, help_text: str) -> Any:
    """An option for a whole number, which may be written 100000, 100_000, 100,000 or 1e5."""
    return Option(*names, parser=_whole_number, metavar="N", help=help_text)


def _whole_number(text: str | int) -> int:
    written = str(text).strip()
    if _WITH_COMMAS.fullmatch(written):
        written = written.replace(",", "")
    if not _NUMBER.fullmatch(written) or Decimal(written) != int(Decimal(written)):
        raise typer.BadParameter(f"{text!r} is no whole number, such as 100000 or 1e5")
    return int(Decimal(written))


MethodList = Annotated[
    str | None,
    Option(
        help="Comma-separated: solvers, shipped agents, run folders, module:function or SB3 zips. "
        "LABEL=A+B reports training seeds together. By default, all that ship."
    ),
]
TestCount = Annotated[
    int | None,
    count(
        "--instances",
        "--episodes",
        "--workloads",
        help_text="How many tests; by default 200 instances or 20 of the others, fewer if large.",
    ),
]


def without_none(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def pairs(flag: str, texts: list[str] | None) -> dict[str, Any]:
    """A dict from texts of the form NAME=VALUE."""
    found = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"{flag} is {text!r}; it must be NAME=VALUE")
        found[name.strip()] = value_of(value)
    return found


def value_of(text: str) -> Any:
    """Read a value as TOML, or else as plain text. A whole number stays one when it is written as 1e5."""
    if text in ("True", "False"):
        return text == "True"
    if text in ("none", "None"):  # TOML has no word for it
        return None
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
    is_count = isinstance(value, float) and "e" in text.lower() and value.is_integer() and abs(value) < 2**53
    return int(value) if is_count else value
