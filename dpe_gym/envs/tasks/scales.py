"""The scales of given workloads, and what a scenario's observations would clip of them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpe_gym.envs.common.observation import fitted_fields
from dpe_gym.envs.tasks.observation import HIGH, scales_of
from dpe_gym.model.episode import MAX_EPISODE_LINKS
from dpe_gym.model.offloading import OPTION_NAMES
from dpe_gym.model.rewards import unqueued_rewards
from dpe_gym.model.task_tables import task_tables
from dpe_gym.model.workload import MAX_DERIVED_CLASSES, Workload
from dpe_gym.readers.loading import load_scenario
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.scenarios.task_classes import TaskClass
from dpe_gym.support.checks import Floats

# A workload has to agree with its env in these, as they set the spaces and the size of the queues.
LAYOUT_FIELDS = ("n_users", "n_servers", "server_units", "unit_sizes")
# A preset's path loss is kept if the median gain is this close to the workloads'.
_TOLERANCE_DB = 6.0


def saturated_shares(workload: Workload, scenario: Scenario) -> dict[str, float]:
    """The share of each of the workload's quantities that is clipped in its observations; empty if none is.

    Rewards are those without a wait, and holds those of each task's most rewarding action, as a weak link's
    is long by nature. Waits and backlogs depend on the policy, and are not looked at.
    """
    scales, tables = scales_of(scenario), task_tables(workload)
    rewards = unqueued_rewards(tables)
    is_best = (rewards > 0) & (rewards == rewards.max(axis=1, keepdims=True))
    scaled = {
        "reward": rewards[rewards != 0] * scales.per_reward,
        "hold_s": tables.hold_s[is_best] * scales.per_second,
        "data_bits": workload.data_bits * scales.per_bit,
        "utility": workload.utility * scales.per_utility,
        "deadline_s": workload.deadline_s * scales.per_second / 2,
        "time_left_s": (workload.duration_s - workload.arrival_s) * scales.per_duration,
    }
    clipped = {name: values > HIGH for name, values in scaled.items()}
    clipped["reward"] |= rewards[rewards != 0] * scales.per_reward < scales.lowest
    return {name: float(entries.mean()) for name, entries in clipped.items() if entries.any()}


def fitted_scales(workloads: Sequence[Workload]) -> dict[str, Any]:
    """The changes to the preset "sensors" that give it the workloads' hardware, duration, load and tasks.

    Apart from the hardware, each is one statistic over all the workloads, and tells nothing of a single task.
    """
    first, preset = workloads[0], load_scenario(TASKS.preset)
    fields = fitted_fields(workloads, preset)
    fields |= {name: getattr(first, name) for name in (*LAYOUT_FIELDS, *OPTION_NAMES)}
    if with_cycles := [one for one in workloads if one.cycles_per_bit is not None and one.n_tasks]:
        cycles_per_bit = float(_pooled(with_cycles, "cycles_per_bit").mean())
        fields |= {"user_cycles_per_bit": cycles_per_bit, "server_cycles_per_bit": cycles_per_bit}

    duration_s = max(workload.duration_s for workload in workloads)
    most_slots = MAX_EPISODE_LINKS // (first.n_users * first.n_servers)
    n_slots = min(math.ceil(duration_s / preset.slot_s), most_slots)
    sizes = _pooled(workloads, "data_bits")
    user_seconds = first.n_users * sum(workload.duration_s for workload in workloads)
    fields |= {"episode_length": n_slots, "slot_s": duration_s / n_slots}
    fields["task_rate_hz"] = len(sizes) / user_seconds
    if not len(sizes):
        return fields

    if "max_data_bits" in fields:
        # The rules are fitted on uniform sizes, which keep the mean unless the largest task would be clipped.
        high = float(np.clip(2 * sizes.mean() - sizes.min(), sizes.max() / 4, sizes.max()))
        fields |= {
            "min_data_bits": min(max(sizes.min(), 2 * sizes.mean() - high), high),
            "max_data_bits": high,
        }
    fields["task_classes"] = classes = _classes(
        _pooled(workloads, "utility"), _pooled(workloads, "deadline_s")
    )
    scenario = load_scenario(preset, **fields)

    # Where rare tasks would still be clipped, a common factor on the classes' utilities widens both scales.
    scales = scales_of(scenario)
    top_reward = max(np.abs(unqueued_rewards(task_tables(one))).max(initial=0) for one in workloads)
    top_entry = max(top_reward * scales.per_reward, _pooled(workloads, "utility").max() * scales.per_utility)
    if top_entry > HIGH:
        factor = top_entry / (HIGH / 2)
        fields["task_classes"] = [one._replace(utility=one.utility * factor) for one in classes]

    # The rules are fitted on workloads that the scenario draws, whose links must be as strong as these.
    drawn = load_scenario(scenario, episode_length=1, slot_s=30, task_rate_hz=10 / first.n_users)
    drawn_gains = _pooled([drawn.sample_workload(seed) for seed in range(8)], "gain")
    if (gains := _pooled(workloads, "gain")).any():
        stronger_db = 10 * math.log10(np.median(gains[gains > 0]) / np.median(drawn_gains))
        if abs(stronger_db) > _TOLERANCE_DB:
            fields["path_loss_db_at_1km"] = preset.path_loss_db_at_1km - stronger_db
    return fields


def _pooled(workloads: Sequence[Workload], name: str) -> Floats:
    return np.concatenate([getattr(workload, name).ravel() for workload in workloads])


def _classes(utility: Floats, deadline_s: Floats) -> list[TaskClass]:
    """A class for each pair of utility and deadline or, if there are many, for each tenth of the tasks."""
    pairs, pair_of_task = np.unique(np.c_[utility, deadline_s], axis=0, return_inverse=True)
    if len(pairs) <= MAX_DERIVED_CLASSES:
        groups = [np.flatnonzero(pair_of_task == pair) for pair in range(len(pairs))]
    else:
        groups = np.array_split(np.lexsort([deadline_s, utility]), MAX_DERIVED_CLASSES)
    return [
        TaskClass(
            f"class {index}", len(tasks) / len(utility), utility[tasks].mean(), deadline_s[tasks].mean()
        )
        for index, tasks in enumerate(groups)
    ]
