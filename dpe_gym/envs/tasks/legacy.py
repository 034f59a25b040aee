"""What pickles of version 1.2 hold, whose queues were one flat array. Nothing else uses this."""

from collections import namedtuple
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from dpe_gym.envs.tasks.engine import TaskEngine

TaskState = namedtuple(
    "TaskState", "tasks present counts steps duration_s network free_s demand masks outlook"
)
Hardware = namedtuple("Hardware", "users links ratios device_ratios consensus_s preference")
TaskTables = namedtuple(
    "TaskTables",
    "hold_s delay_s energy_j weighted_bits arrival_s user deadline_s delay_weight energy_weight "
    "server units n_servers server_units",
)


def restore(engine: "TaskEngine", old: dict[str, Any]) -> None:
    """Bring a new engine to the task, the queues and the demand that the pickled one had."""
    rows, n_servers, state = np.arange(len(old["keys"])), engine.layout.n_servers, engine.network_state
    engine.threads = old.get("threads", 1)
    engine.begin(rows, old["keys"])
    for row, workload in old["_workloads"].items():
        engine.start_from(row, workload)
    engine.skip_to(rows, old["steps"])
    server_free_s, state.queues.device_free_s[:] = np.hsplit(old["_state"].free_s, [-engine.layout.n_users])
    state.queues.server_free_s[:] = server_free_s.reshape(len(rows), n_servers, -1)
    state.server_demand[:], state.device_demand[:] = np.hsplit(old["_state"].demand, [n_servers])
    engine.observe()  # sets the masks
