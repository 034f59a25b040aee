"""What the runner, the reports and the commands need to know of a problem."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from dpe_bench.problems.playing import Plan, Played, Test
from dpe_gym import Scenario
from dpe_gym.scenarios.problems import ProblemKind

# A scenario of more links than this is large: it has fewer tests, and DAUR may take too long on it.
SMALL_LINKS = 1_000
_COLUMNS = ("scenario", "instance", "method", "dpe", "local_dpe", "server_dpe", "seconds", "status")

Row = dict[str, Any]


class Column(NamedTuple):
    """A measure besides the DPE: a column of results.csv, whose mean over the tests the table shows."""

    name: str
    summary_key: str
    heading: str
    format: str
    axis: str  # its label in a figure
    per_user: bool = False  # the mean is divided by the number of users


class Yardstick(NamedTuple):
    """score = 1 - (best - DPE) / scale, where the two are fields of the reference's result."""

    best: str = "dpe"
    scale: str = "server_dpe"
    formula: str = "1 - ({0} DPE - DPE) / {0} server DPE"  # of the reference's name
    best_name: str = "{0}"
    scale_name: str = "server DPE"


class Wording(NamedTuple):
    test: str  # what one test is called
    reference: str  # what the best known solution is called
    troubles: str  # what comes between "3 of 20" and "did not end well"
    failure: str  # what earns nothing when a policy fails
    notes: Callable[[Collection[str]], list[str]]  # under a table of these methods
    marks: Mapping[str, str]  # in brackets after a method's name


class Outputs(NamedTuple):
    """What `dpe solve` prints and writes. Each function takes the test and how it was played."""

    file_names: Mapping[str, str]  # of the table, the map, the solution and the test
    document: Callable[[Any, Played], Row]
    lines: Callable[[Any, Played], tuple[str, str, str]]  # after the size, after the DPE, and a last line
    table: Callable[[Any, Played], list[Row]]
    picture: Callable[[Any, Played], bytes]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """One row of `PROBLEMS`.

    Attributes:
        draw: the test of a scenario and a seed.
        suite_sizes: the default number of tests, on a small and on a large scenario.
        scenario_for: the scenario that goes with a stored test, if the user names none.
        common_fields: those that methods read from the scenario, and in which given tests must agree.
        play: a policy's decisions on a test.
        solve_cached: a solver's play from the solvers' own cache, where a test is a single decision.
        plan_of, replay: from a played test to its decisions as arrays, and back.
        daur_runs: how many instances DAUR solves on a test of this scenario.
        reference: the method that gives the certified bound, and that scores are measured against.
        oracles: methods that are given the whole test, and so are no policies.
        rivals: methods that the others are compared with, if they run.
        daur_when_large: whether DAUR is quick enough to run unasked on a large scenario.
        measure: the values of `columns`, and any curves or `classes`, for a played test. None is a failure.
    """

    kind: ProblemKind
    test_type: type[Test]
    draw: Callable[[Scenario, int], Any]
    suite_sizes: tuple[int, int]
    scenario_for: Callable[[Any, str], Scenario]
    common_fields: tuple[str, ...] = ("n_users", "n_servers")
    play: Callable[[Any, Any], Played]
    plan_of: Callable[[Played], Plan]
    replay: Callable[[Plan, Any], Played]
    solve_cached: Callable[[str, Any], Played] | None = None
    daur_runs: Callable[[Scenario], int]
    reference: str
    yardstick: Yardstick = Yardstick()  # noqa: RUF009
    oracles: Mapping[str, Callable[..., Played]] = dataclasses.field(default_factory=dict)
    rivals: tuple[str, ...] = ()
    daur_when_large: bool = True
    columns: tuple[Column, ...]
    measure: Callable[[Any, Played | None], Row]
    wording: Wording
    outputs: Outputs

    @property
    def csv_columns(self) -> tuple[str, ...]:
        return *_COLUMNS, *(column.name for column in self.columns)


def is_large(scenario: Scenario) -> bool:
    return scenario.n_users * scenario.n_servers > SMALL_LINKS
