"""What the runner, the reports and the commands need to know of a problem."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from gymnasium import Space

from dpe_bench.problems.playing import TERMS, Plan, PlayResult, Test
from dpe_gym import Scenario
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.scenarios.problems import ProblemKind

# A scenario of more links than this is large: it has fewer tests, and DAUR may take too long on it.
SMALL_LINKS = 1_000

Row = dict[str, Any]


class Column(NamedTuple):
    """A column of results.csv. Tables and figures show its mean over the tests."""

    name: str
    format: str
    axis: str  # its label in a figure
    per_user: bool = False  # the mean is divided by the number of users
    heading: str = ""  # its label in a table

    @property
    def summary_key(self) -> str:
        return f"{self.name}_per_user" if self.per_user else self.name


DPE_COLUMNS = (
    Column("dpe", "{:.2f}", "DPE", heading="DPE"),
    Column("server_dpe", "{:.2f}", "Server DPE", heading="server DPE"),
)
# Only the reference measures the bound. The runner copies it to the other methods' results.
COST_BOUND = Column("cost_lower_bound", "{:.4g}", "Lower bound on the cost", heading="lower bound")
COST_COLUMNS = (Column("cost", "{:.4g}", "Mean cost of a task", heading="cost"), COST_BOUND)


class Columns(NamedTuple):
    """The measures of the two tables: the objective stands beside the scores, and the service below."""

    service: tuple[Column, ...]
    objective: tuple[Column, ...] = DPE_COLUMNS
    terms: tuple[str, ...] = TERMS  # the objective and its parts in results.csv

    @property
    def all(self) -> tuple[Column, ...]:
        return self.objective + self.service

    @property
    def csv_header(self) -> list[str]:
        first = ["scenario", "instance", "method", *self.terms, "seconds", "status"]
        return list(dict.fromkeys([*first, *(column.name for column in self.all)]))


class ScoreDefinition(NamedTuple):
    """1 - (best - measure) / scale, where `best` and `scale` name fields of the reference's result."""

    best: str
    scale: str
    formula: str  # this and the next two are words for the reports
    best_name: str
    scale_name: str
    column: Column = Column("score", "{:.4f}", "Score", heading="score")
    measure: Column = DPE_COLUMNS[0]
    bound: str = "upper_bound"  # the field of the reference's result that bounds the measure
    sign: int = 1  # -1 where lower is better


COST_OVER_BOUND = ScoreDefinition(
    best=COST_BOUND.name,
    scale=COST_BOUND.name,
    formula="the mean cost of a task / its certified lower bound, so lower is better",
    best_name="the bound",
    scale_name="lower bound",
    column=Column("cost_over_bound", "{:.3f}", "Cost / lower bound", heading="cost / bound"),
    measure=COST_COLUMNS[0],
    bound=COST_BOUND.name,
    sign=-1,
)


class SolveOutputs(NamedTuple):
    """What `dpe solve` prints and writes. Each function takes the test and how it was played."""

    table_file: str
    picture_file: str
    document: Callable[[Any, PlayResult], Row]
    lines: Callable[[Any, PlayResult], tuple[str, str, str]]  # after the size, after the sum, and a last line
    table: Callable[[Any, PlayResult], list[Row]]
    picture: Callable[[Any, PlayResult], bytes]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """All that differs between the static, mobility and tasks problems in this package."""

    kind: ProblemKind

    test_type: type[Test]
    test_name: str
    draw: Callable[[Scenario, int], Any]  # the test of a seed
    suite_sizes: tuple[int, int]  # the default number of tests, on a small and on a large scenario
    common_fields: tuple[str, ...]  # the scenario's fields in which all given tests must agree
    option_fields: tuple[str, ...] = ()  # those in which given tests overrule a scenario that the user names

    decision_method: str  # what a policy that reads the model's state must have
    action_spaces: Callable[[Scenario, bool], list[Space[Any]]]  # those allowed, for all users or for one
    # Whether these observations (B, entries) of so many users have a value that the env never gives.
    is_impossible: Callable[[Floats32, int], bool]
    # Whether a model's observation, which could be a stack of this env's, may be another env's instead.
    may_observe_another_env: Callable[[Any, int, int], bool] = lambda model, n_users, n_servers: False
    # From each entry's largest value: the quantities that a policy's actions drove to their bound.
    saturated_by_actions: Callable[[Floats32, Scenario], list[str]] = lambda peaks, scenario: []
    actions_affect_future: bool = True

    play: Callable[[Any, Any], PlayResult]  # a policy on a test
    plan_of: Callable[[PlayResult], Plan]
    replay: Callable[[Plan, Any], PlayResult]
    solve_cached: Callable[[str, Any], PlayResult] | None = None  # where a test is a single decision

    reference: str  # the method that gives the certified bound, and that scores are measured against
    offline_solvers: Mapping[str, Callable[..., PlayResult]]  # they are given the whole test beforehand
    baselines: tuple[str, ...] = ()  # methods that the others are compared with, if they run
    daur_runs: Callable[[Scenario], int]  # how many instances DAUR solves in one test
    daur_when_large: bool = False  # whether DAUR is quick enough to run unasked on a large scenario

    score: ScoreDefinition
    columns: Callable[[Row], Columns]  # from the scenario's fields, as summary.json holds them
    # The values of the service columns, and any curves or `classes`. None stands for a policy that failed.
    measure: Callable[[Any, PlayResult | None], Row]
    notes: Callable[[Collection[str], Row], list[str]]  # under a table of these methods, from those fields
    marks: Mapping[str, str]  # in brackets after a method's name
    outputs: SolveOutputs
    scenario_file_lines: Callable[[Scenario], str]  # its own in the file that `dpe scenario` prints
    scenario_sections: Mapping[str, Sequence[str]]  # its own fields in that file, by heading

    def ranking(self, fields: Row) -> ScoreDefinition:
        """What reports lead with and sort by, from the scenario's fields."""
        return COST_OVER_BOUND if minimises_cost(fields) else self.score

    @property
    def solve_files(self) -> dict[str, str]:
        """The name of each file that `dpe solve` writes."""
        return {
            "table": self.outputs.table_file,
            "picture": self.outputs.picture_file,
            "solution": "solution.json",
            "test": f"{self.test_name}.json",
        }


def minimises_cost(fields: Row) -> bool:
    return fields.get("objective") == "cost"


def is_large(scenario: Scenario) -> bool:
    return scenario.n_users * scenario.n_servers > SMALL_LINKS
