"""The observation of DPETasks-v0. The docstring of `DPETasksEnv` has its table."""

import itertools
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.model.decision import Decision
from dpe_gym.model.network_state import BACKLOG, DEMAND, HOLD, IDLE, IN_TIME, REWARD, WAIT
from dpe_gym.model.queues import booked_s
from dpe_gym.model.rewards import unqueued_rewards
from dpe_gym.model.task_tables import CYCLES_PER_BIT, DATA_BITS, DEADLINE, UTILITY, task_rows, task_tables
from dpe_gym.model.workload import Workload, count_actions
from dpe_gym.scenarios.draws import seed_key
from dpe_gym.scenarios.fields.tasks import has_own_arrivals, room_for_tasks
from dpe_gym.scenarios.parameters import own_models
from dpe_gym.scenarios.placement import data_limits
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.scenario import Scenario, require_problem
from dpe_gym.scenarios.workloads import draw_arrivals, draw_workload, has_sized_classes
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined

HIGH = 10.0
# Scales are fitted on at most about this many workloads and tasks, of which none gets an entry above this.
_SAMPLE_WORKLOADS, _SAMPLE_TASKS, _TOP_ENTRY = 16, 20_000, 7.0
PER_ACTION, PER_TASK = 9, 5
# Where agents find these in an action's block, and in the entries after the last block.
IN_TIME_ENTRY, REWARD_ENTRY, BACKLOG_ENTRY, DEMAND_ENTRY = 0, 1, 7, 8
DEVICES_ENTRY, TIME_LEFT_ENTRY = 0, 4


class TaskView(NamedTuple):
    """What the observation needs to know of the present task, besides its outlook."""

    arrival_s: float
    user: int
    data_bits: float
    utility: float
    deadline_s: float
    time_left_s: float
    device_free_s: float
    status_age_s: float


class TaskScales(NamedTuple):
    """What the observation's entries are multiplied by. Each is 1 over a typical value in the scenario."""

    per_bit: float
    per_utility: float
    per_reward: float
    per_second: float
    per_duration: float
    per_unit: float
    per_interval: float  # 0 if the state is live; the observation then has no entry for its age
    lowest: float  # not a scale, but the observation's lower bound


def n_task_entries(scenario: Scenario) -> int:
    """How many entries follow the last action's block. With a status interval, the last is its age."""
    return PER_TASK + (scenario.status_interval_s > 0)


def observation_shape(scenario: Scenario) -> tuple[int]:
    return (count_actions(scenario.n_servers, scenario.unit_sizes) * PER_ACTION + n_task_entries(scenario),)


def observation_space(scenario: Scenario) -> "gym.spaces.Box[Any]":
    return gym.spaces.Box(scales_of(scenario).lowest, HIGH, observation_shape(scenario), np.float32)


def observe(decision: Decision, scenario: Scenario) -> Floats32:
    """What the scenario's env shows for this decision."""
    observation = np.empty(decision.outlook.shape[1] * PER_ACTION + n_task_entries(scenario), np.float32)
    task = (
        decision.arrival_s,
        decision.user,
        decision.data_bits,
        decision.utility,
        decision.deadline_s,
        decision.time_left_s,
        decision.device_free_s,
        decision.status_age_s,
    )
    # Plain tuples, because numba takes many times longer to find the type of a named one.
    _observe(
        decision.outlook,
        decision.units,
        decision.all_devices_free_s,
        task,
        tuple(scales_of(scenario)),
        observation,
    )
    return observation


def scales_of(scenario: Scenario) -> TaskScales:
    """The scenario's scales. They are cached on it, because `observe` asks for them with every task."""
    if "_task_scales" not in vars(scenario):
        scenario._set("_task_scales", _new_scales(scenario))
    return vars(scenario)["_task_scales"]


def _new_scales(scenario: Scenario) -> TaskScales:
    """Compute the scales. The typical time is how long a middle-sized task computes on the smallest share.

    Where classes, a function or a log describe the tasks, typical values are the means of some training
    workloads, and are raised where the largest of those tasks would otherwise be clipped.
    """
    require_problem(scenario, [TASKS], "an observation of tasks")
    for model in own_models(scenario).values():
        if model.task_scales is not None:
            return TaskScales(*model.task_scales)
    low, high = data_limits(scenario)
    bits = np.mean(low + high) / 2
    utility = sum(task_class.share * task_class.utility for task_class in scenario.task_classes)
    drop_s = sum(one.share * one.utility * one.deadline_s for one in scenario.task_classes)
    data_cycles = scenario.server_cycles_per_bit
    if sample := _sample_of_own_tasks(scenario):
        tasks = np.concatenate([task_rows(workload) for workload in sample])
        bits, utility = tasks[:, DATA_BITS].mean(), tasks[:, UTILITY].mean()
        drop_s = np.mean(tasks[:, UTILITY] * tasks[:, DEADLINE])
        data_cycles = tasks[:, CYCLES_PER_BIT].mean() or data_cycles
    block_cycles = scenario.block_cycles_per_bit * scenario.block_data_ratio
    cycles_per_bit = np.mean((np.sqrt(data_cycles) + np.sqrt(block_cycles)) ** 2)
    cpu_hz = np.mean(scenario.server_cpu_hz) * min(scenario.unit_sizes) / scenario.server_units
    time_s = bits * cycles_per_bit / cpu_hz
    reward = utility * np.mean(scenario.server_preference) * cpu_hz / (scenario.delay_weight * cycles_per_bit)
    lowest = 0.0
    if scenario.objective == "cost":
        reward, lowest = scenario.delay_weight * max(scenario.drop_penalty, 1.0) * drop_s, -HIGH
    if sample:
        top_reward = max(np.abs(unqueued_rewards(task_tables(workload))).max() for workload in sample)
        reward = max(reward, top_reward / _TOP_ENTRY)
        bits = max(bits, tasks[:, DATA_BITS].max() / _TOP_ENTRY)
        utility = max(utility, tasks[:, UTILITY].max() / _TOP_ENTRY)
        time_s = max(time_s, tasks[:, DEADLINE].max() / HIGH)  # no wait or hold that is shown is longer
    duration_s = scenario.episode_length * scenario.slot_s
    typical = bits, utility, reward, time_s, duration_s, min(scenario.unit_sizes)
    per_interval = 1 / scenario.status_interval_s if scenario.status_interval_s else 0.0
    per_bit, per_utility, per_reward, per_second, per_duration, per_unit = (
        1 / float(value) if value > 0 else 1.0 for value in typical
    )
    return TaskScales(
        per_bit, per_utility, per_reward, per_second, per_duration, per_unit, per_interval, lowest
    )


def _sample_of_own_tasks(scenario: Scenario) -> list[Workload]:
    """Some training workloads that have tasks; none if the scenario's plain fields describe its tasks."""
    if not has_sized_classes(scenario):
        if not has_own_arrivals(scenario):
            return []
        stated = (draw_arrivals(scenario, seed_key(seed)).stated for seed in range(_SAMPLE_WORKLOADS))
        if all(columns <= {"arrival_s", "user"} for columns in stated):
            return []
    count = min(_SAMPLE_TASKS // room_for_tasks(scenario) + 1, _SAMPLE_WORKLOADS)
    workloads = (draw_workload(scenario, seed_key(seed)) for seed in range(_SAMPLE_WORKLOADS))
    return list(itertools.islice((workload for workload in workloads if workload.n_tasks), count))


@inlined
def _all_backlogs_s(devices_free_s: Floats, task: TaskView) -> float:
    """The sum of the devices' backlogs: the task's own now, and the others' at the last broadcast."""
    if not task.status_age_s and devices_free_s[task.user] == task.device_free_s:
        return booked_s(devices_free_s, len(devices_free_s), task.arrival_s)  # the same sum, but faster
    status_s, total_s = task.arrival_s - task.status_age_s, 0.0
    own_backlog_s = task.device_free_s - task.arrival_s
    for user in range(len(devices_free_s)):
        total_s += max(own_backlog_s if user == task.user else devices_free_s[user] - status_s, 0.0)
    return total_s


@inlined
def write_observation(
    outlook: Floats,
    units: Ints,
    devices_free_s: Floats,
    task: TaskView,
    scales: TaskScales,
    observation: Floats32,
) -> None:
    """Fill `observation`. `devices_free_s` (N,) are the times that the task's device knows of the others."""
    per_second = scales.per_second
    for action in range(len(units)):
        in_time, size = outlook[IN_TIME, action], units[action] * (scales.per_unit if action else 1.0)
        hold, backlog = outlook[HOLD, action] * per_second, outlook[BACKLOG, action] * per_second
        use = in_time * (size * hold + outlook[IDLE, action] * per_second * scales.per_unit) / 2
        entries = (
            in_time,
            max(outlook[REWARD, action] * scales.per_reward, scales.lowest),
            in_time * outlook[WAIT, action] * per_second,
            in_time * hold,
            in_time * size / 4,
            use,
            use * backlog,
            backlog,
            outlook[DEMAND, action] / 2,
        )
        for index in range(PER_ACTION):
            observation[action * PER_ACTION + index] = min(entries[index], HIGH)

    # The next task is another user's. Without this entry, a value function sees no cost in a busy device.
    all_backlogs_s = _all_backlogs_s(devices_free_s, task)
    rest = (
        all_backlogs_s / len(devices_free_s) * per_second,
        task.data_bits * scales.per_bit,
        task.utility * scales.per_utility,
        task.deadline_s * per_second / 2,
        task.time_left_s * scales.per_duration,
    )
    for index in range(PER_TASK):
        observation[len(units) * PER_ACTION + index] = min(rest[index], HIGH)
    if scales.per_interval:
        observation[len(units) * PER_ACTION + PER_TASK] = min(task.status_age_s * scales.per_interval, HIGH)


@compiled_no_refcount
def _observe(
    outlook: Floats, units: Ints, devices_free_s: Floats, task: Any, scales: Any, out: Floats32
) -> None:
    write_observation(outlook, units, devices_free_s, TaskView(*task), TaskScales(*scales), out)
