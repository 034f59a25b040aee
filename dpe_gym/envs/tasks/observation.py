"""The observation of DPETasks-v0. The docstring of `DPETasksEnv` has its table."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.model.decision import Decision
from dpe_gym.model.network_state import BACKLOG, DEMAND, HOLD, IDLE, IN_TIME, REWARD, WAIT
from dpe_gym.model.queues import booked_s
from dpe_gym.model.workload import count_actions
from dpe_gym.scenarios.placement import data_limits
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.scenario import Scenario, require_problem
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined

HIGH = 10.0
PER_ACTION, PER_TASK = 9, 5
# Where agents find these in an action's block, and in the entries after the last block.
IN_TIME_ENTRY, REWARD_ENTRY, BACKLOG_ENTRY, DEMAND_ENTRY = 0, 1, 7, 8
DEVICES_ENTRY, TIME_LEFT_ENTRY = 0, 4

# A task's arrival, size, utility and deadline, and the time left.
_Task = tuple[float, float, float, float, float]


class TaskScales(NamedTuple):
    """What the observation's entries are multiplied by. Each is 1 over a typical value in the scenario."""

    per_bit: float
    per_utility: float
    per_reward: float
    per_second: float
    per_duration: float
    per_unit: float


def observation_shape(scenario: Scenario) -> tuple[int]:
    return (count_actions(scenario.n_servers, scenario.unit_sizes) * PER_ACTION + PER_TASK,)


def observation_space(scenario: Scenario) -> "gym.spaces.Box[Any]":
    return gym.spaces.Box(0.0, HIGH, observation_shape(scenario), np.float32)


def observe(decision: Decision, scenario: Scenario) -> Floats32:
    """What the scenario's env shows for this decision."""
    observation = np.empty(decision.outlook.shape[1] * PER_ACTION + PER_TASK, np.float32)
    task = decision.arrival_s, decision.data_bits, decision.utility, decision.deadline_s, decision.time_left_s
    devices = decision.all_devices_free_s
    _observe(decision.outlook, decision.units, devices, task, tuple(scales_of(scenario)), observation)
    return observation


def scales_of(scenario: Scenario) -> TaskScales:
    """The scenario's scales. They are cached on it, because `observe` asks for them with every task."""
    if "_task_scales" not in vars(scenario):
        scenario._set("_task_scales", _new_scales(scenario))
    return vars(scenario)["_task_scales"]


def _new_scales(scenario: Scenario) -> TaskScales:
    """Compute the scales. The typical time is how long a middle-sized task computes on the smallest share."""
    require_problem(scenario, [TASKS], "an observation of tasks")
    low, high = data_limits(scenario)
    bits = np.mean(low + high) / 2
    utility = sum(task_class.share * task_class.utility for task_class in scenario.task_classes)
    block_cycles = scenario.block_cycles_per_bit * scenario.block_data_ratio
    cycles_per_bit = np.mean((np.sqrt(scenario.server_cycles_per_bit) + np.sqrt(block_cycles)) ** 2)
    cpu_hz = np.mean(scenario.server_cpu_hz) * min(scenario.unit_sizes) / scenario.server_units
    time_s = bits * cycles_per_bit / cpu_hz
    reward = utility * np.mean(scenario.server_preference) * cpu_hz / (scenario.delay_weight * cycles_per_bit)
    duration_s = scenario.episode_length * scenario.slot_s
    typical = bits, utility, reward, time_s, duration_s, min(scenario.unit_sizes)
    return TaskScales(*(1 / float(value) if value > 0 else 1.0 for value in typical))


@inlined
def write_observation(
    outlook: Floats,
    units: Ints,
    device_free_s: Floats,
    task: _Task,
    scales: TaskScales,
    observation: Floats32,
) -> None:
    per_bit, per_utility, per_reward, per_second, per_duration, per_unit = scales
    for action in range(len(units)):
        in_time, size = outlook[IN_TIME, action], units[action] * (per_unit if action else 1.0)
        hold, backlog = outlook[HOLD, action] * per_second, outlook[BACKLOG, action] * per_second
        use = in_time * (size * hold + outlook[IDLE, action] * per_second * per_unit) / 2
        entries = (
            in_time,
            outlook[REWARD, action] * per_reward,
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
    now_s, bits, utility, deadline_s, time_left_s = task
    # The next task is another user's. Without this entry, a value function sees no cost in a busy device.
    device_backlog_s = booked_s(device_free_s, len(device_free_s), now_s) / len(device_free_s)
    rest = (
        device_backlog_s * per_second,
        bits * per_bit,
        utility * per_utility,
        deadline_s * per_second / 2,
        time_left_s * per_duration,
    )
    for index in range(PER_TASK):
        observation[len(units) * PER_ACTION + index] = min(rest[index], HIGH)


@compiled_no_refcount
def _observe(
    outlook: Floats, units: Ints, device_free_s: Floats, task: _Task, scales: TaskScales, out: Floats32
) -> None:
    write_observation(outlook, units, device_free_s, task, scales, out)
