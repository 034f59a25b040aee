"""The state of B workloads that run side by side."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.engine import BaseEngine
from dpe_gym.envs.tasks import kernel, legacy
from dpe_gym.envs.tasks.observation import observation_space, scales_of
from dpe_gym.envs.tasks.scales import LAYOUT_FIELDS, saturated_shares
from dpe_gym.model.decision import Decision, decision_of
from dpe_gym.model.dispatching import checked_action
from dpe_gym.model.network_state import N_OUTLOOK_ROWS, clear_state, idle_state
from dpe_gym.model.offloading import OPTION_NAMES
from dpe_gym.model.rewards import empty_tables, unqueued_rewards
from dpe_gym.model.task_tables import ARRIVAL, FIRST_GAIN, pack_networks, task_rows
from dpe_gym.model.workload import TaskNetwork, Workload
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.fields.tasks import room_for_tasks
from dpe_gym.scenarios.parameters import takes_subsets
from dpe_gym.scenarios.placement import place
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.scenarios.workloads import Arrivals, draw_arrivals, draw_workload
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import bind
from dpe_gym.support.threads import shares_of, together

MAX_TASK_NUMBERS = 300_000_000
# Drawing this many workloads at once spreads Python's share of the time, and still fits the cache.
DRAWN_AT_A_TIME = 32

_NO_ACTIONS = np.zeros(0, np.int64)


class TaskEngine(BaseEngine):
    """Plays tasks that are drawn at the reset. A workload with no task takes one step, which earns 0."""

    problem = TASKS
    option, info_keys = "workload", ("delay_s", "energy_j", "dropped")

    def __init__(self, scenario: Scenario, count: int) -> None:
        super().__init__(scenario, count)
        duration_s = scenario.episode_length * scenario.slot_s
        self._options = {name: getattr(scenario, name) for name in OPTION_NAMES}
        layout = {name: getattr(scenario, name) for name in LAYOUT_FIELDS}
        self.layout = TaskNetwork(duration_s=duration_s, **layout, **self._options)
        self._rows = np.arange(count)
        self._in_play = kernel.Workloads(
            tasks=self._new_tasks(room_for_tasks(scenario)),
            present=np.zeros((count, FIRST_GAIN + scenario.n_servers)),
            counts=np.zeros(count, np.int64),
            steps=self.steps,
            duration_s=np.zeros(count),
            network=np.zeros(count, np.int64),
            masks=np.ones((count, self.layout.n_actions), np.bool_),
        )
        self.network_state = idle_state(self.layout, count)
        self._outlook = np.zeros((N_OUTLOOK_ROWS, self.layout.n_actions))  # of the env that was shown last
        self._tables = empty_tables(self.layout, count)
        # Network 0 is the scenario's, and network 1 + row is there for an env with one of its own.
        fields = place(scenario, self.keys[:1]).fields | self._options
        self._networks = pack_networks(fields, 1 + count, self.layout)
        self._sampled = takes_subsets(scenario)
        self._observation_size = observation_space(scenario).shape[0]
        self._workloads: dict[int, Workload] = {}
        # By key: the draws that hold a workload, and its index in them.
        self._drawn: dict[int, tuple[Arrivals, int]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_drawn": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" in state:
            TaskEngine.__init__(self, state["scenario"], len(state["keys"]))
            legacy.restore(self, state)
            return
        super().__setstate__(state)
        # A pickler may copy `steps` twice, and the kernel has to count in the array that the envs read.
        self._in_play = self._in_play._replace(steps=self.steps)

    @property
    def masks(self) -> NDArray[np.bool_]:
        """A copy of the action masks, (B, A)."""
        return self._in_play.masks.copy()

    @property
    def arrival_s(self) -> Floats:
        """A copy of the times at which the present tasks arrive, (B,)."""
        return self._tables.arrival_s.copy()

    @property
    def n_drawn_ahead(self) -> int:
        return len(self._drawn)

    def draw_ahead(self, keys: Keys) -> None:
        """Draw workloads that `begin` is about to ask for. That saves time, and changes nothing else."""
        arrivals = draw_arrivals(self.scenario, keys)
        self._drawn = {key: (arrivals, index) for index, key in enumerate(keys.tolist())}

    def begin(self, rows: Ints, keys: Keys) -> None:
        self.keys[rows] = keys
        for index, (row, key) in enumerate(zip(rows.tolist(), keys.tolist(), strict=True)):
            if key not in self._drawn:
                self.draw_ahead(np.unique(keys[index : index + DRAWN_AT_A_TIME]))
            arrivals, drawn_index = self._drawn.pop(key)
            fields = arrivals.placement.network(drawn_index) | self._options if self._sampled else None
            self._load(row, arrivals.tasks[drawn_index], self.layout.duration_s, fields)
            self._workloads.pop(row, None)
        self.skip_to(rows, 0)

    def check_fits(self, given: Any) -> None:
        if not isinstance(given, Workload):
            raise ValueError(f"options['workload'] is a {type(given).__name__}; it must be a Workload")
        for name in LAYOUT_FIELDS:
            if getattr(given, name) != getattr(self.layout, name):
                raise ValueError(
                    f"options['workload'] has {name}={getattr(given, name)}; "
                    f"this env has {name}={getattr(self.layout, name)}"
                )

    def start_from(self, row: int, given: Workload) -> None:
        self._load(row, task_rows(given), given.duration_s, vars(given))
        self._workloads[row] = given
        self.skip_to(self._rows[row : row + 1], 0)

    def step(self, actions: Ints) -> tuple[Floats32, Floats]:
        """New observations (B, ...), and rows of B numbers: the rewards, and then each of `info_keys`."""
        return self._run(self._rows, actions)

    def observe(self) -> Floats32:
        return self._run(self._rows, _NO_ACTIONS)[0]

    def refresh(self, observed: Floats32, rows: Ints) -> Floats32:
        observed[rows] = self._run(rows, _NO_ACTIONS)[0]
        return observed

    def unqueued_rewards(self) -> Floats:
        """(B,), the most that each present task would earn with no wait."""
        return unqueued_rewards(self._tables).max(axis=1)

    def present_user(self, row: int) -> int:
        return self._tables.user.item(row)

    def saturated_shares(self, given: Workload) -> dict[str, float]:
        return saturated_shares(given, self.scenario)

    def drawn_saturated_shares(self, rows: Ints) -> dict[str, float]:
        """One workload has enough tasks to judge by."""
        return saturated_shares(self.workload(rows.item(0)), self.scenario)

    def workload(self, row: int) -> Workload:
        if row not in self._workloads:
            self._workloads[row] = draw_workload(self.scenario, self.keys[row : row + 1])
        return self._workloads[row]

    def decision(self, row: int) -> Decision:
        self._run(self._rows[row : row + 1], _NO_ACTIONS)
        task, radio_s = self.steps.item(row), self._tables.radio_s[row]
        return decision_of(self.workload(row), task, self.network_state, row, self._outlook, radio_s)

    def skip_to(self, rows: Ints, tasks: Ints | int) -> None:
        """Show these tasks next, by stepping a dummy task before each that is rejected and books nothing."""
        self.steps[rows] = tasks - 1
        self._run(rows, np.full(len(rows), self.layout.n_actions - 1))

    def _bind(self, *arguments: Any) -> Callable[..., bool]:
        """Bind the kernel for each thread. A call for one row runs in the first, and fills `_outlook`."""
        calls, scales = [], scales_of(self.scenario)
        for first, end in shares_of(len(self.keys), self.threads):
            networks, outlook = self._networks, self._outlook
            if first:  # each thread writes to arrays of its own
                networks = networks._replace(links=networks.links.copy(), ratios=networks.ratios.copy())
                outlook = outlook.copy()
            part = kernel.ThreadPart(first, end, outlook)
            fixed = self._in_play, self.network_state, self._tables, networks, scales, part
            calls.append(bind(kernel.step, arguments, fixed))
        return together(calls)

    def _run(self, rows: Ints, actions: Ints) -> tuple[Floats32, Floats]:
        count = len(rows)
        observed, terms = (
            np.empty((count, self._observation_size), np.float32),
            np.empty((kernel.N_OUTCOMES, count)),
        )
        if self._bound_kernel is None:
            self._bound_kernel = self._bind(self._rows, _NO_ACTIONS, terms, observed)
        if not self._bound_kernel(rows, actions, terms, observed):
            for action in actions.tolist():
                checked_action(action, self.layout.n_actions)
        return observed, terms

    def _load(self, row: int, tasks: Floats, duration_s: float, fields: Mapping[str, Any] | None) -> None:
        """Put the tasks in an idle network. `fields` are that network's, if it is not the scenario's."""
        if len(tasks) >= self._in_play.tasks.shape[1]:
            self._grow(len(tasks))
        state, count = self._in_play, len(tasks)
        state.tasks[row, :count], state.tasks[row, count] = tasks, 0.0
        state.tasks[row, count, ARRIVAL] = state.duration_s[row] = duration_s
        state.counts[row], self.lengths[row] = count, max(count, 1)
        clear_state(self.network_state, row, (fields or self._options)["status_interval_s"])
        self._tables.arrival_s[row] = self._tables.radio_s[row] = 0.0
        state.network[row] = 0 if fields is None else 1 + row
        if fields is not None:
            for table, own in zip(self._networks, pack_networks(fields, 1, self.layout), strict=True):
                table[1 + row] = own[0]
            if self.threads > 1:
                self._bound_kernel = None  # the other threads have copies

    def _grow(self, n_tasks: int) -> None:
        """Make room for this many tasks in each row, and keep those that are in play."""
        held, grown = self._in_play.tasks, self._new_tasks(n_tasks)
        grown[:, : held.shape[1]] = held
        self._in_play, self._bound_kernel = self._in_play._replace(tasks=grown), None

    def _new_tasks(self, n_tasks: int) -> Floats:
        shape = len(self._rows), n_tasks + 1, FIRST_GAIN + self.layout.n_servers
        if np.prod(shape) > MAX_TASK_NUMBERS:
            raise ValueError(
                f"num_envs x tasks x numbers for a task is {shape[0]:,} x {shape[1]:,} x {shape[2]:,}; "
                f"the limit is {MAX_TASK_NUMBERS:,}"
            )
        return np.zeros(shape)
