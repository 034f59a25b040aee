"""What only agents, runs and pickles of earlier releases need.

Revision 1 is the first design of gnn and of gnn_mobile. It still plays, resumes and trains as it did.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from dpe_gym import Scenario
from dpe_gym.scenarios.mean_gains import mean_gains_ahead
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS
from dpe_gym.support.checks import Floats

if TYPE_CHECKING:
    from agents.gnn_mobile.slots import Slots

# What the runs that were stored before a setting existed were trained with.
FORMER_SETTINGS: dict[str, dict[str, Any]] = {
    "dqn": {"min_checkpoints": 20},
    "gnn": {"revision": 1},
    "gnn_mobile": {"revision": 1, "waypoint_share": 0.0, "unequal_share": 0.0, "gae_slots": 0.0},
}
# Revision 1 of gnn reads only the first features, and learns all six ratios.
GNN_FEATURES, GNN_OUTPUTS = 16, 6
# Revision 1 of gnn_mobile has no memory, and so fewer features. gnn_mobile's own constants explain the rest.
MOBILE_FEATURES, MOBILE_HOST_PENALTY, MOBILE_SCENARIOS_PER_UPDATE = 33, 1.5, 4


def upgrade_sb3_agent(agent: Any) -> None:
    """Complete an unpickled agent of a release in which each problem had its own class."""
    state = vars(agent)
    if "kind" in state:
        return
    if state.setdefault("normalisation", None):
        agent.kind = STATIC
    elif isinstance(agent.layout, dict):
        agent.kind = TASKS
        agent.layout = agent.problem.layout(**agent.layout)
    else:
        agent.kind = MOBILITY


def learned_local_ratios(
    offload: Tensor, user_cpu: Tensor, max_offload: Tensor, user_cpu_energy: Tensor
) -> tuple[Tensor, Tensor]:
    """The offload and the user's CPU share, from the two further outputs of gnn's revision 1."""
    cpu_share = (user_cpu / 8).exp() * user_cpu_energy.clamp(min=1e-3) ** (-1 / 3) / 2
    return (offload + 6).sigmoid() * max_offload, cpu_share


def gains_by_path_loss(slots: "Slots", scenario: Scenario, ahead_s: list[Floats]) -> list[Floats]:
    """Mean gains now and after each of the times (B, N, 1), as gnn_mobile's revision 1 forecasts them.

    Users go straight on. Without positions, they stay where they are.
    """
    users, servers = slots.user_position_m, slots.server_position_m
    if users is None or servers is None:
        gains = [slots.gain if slots.mean_gain is None else slots.mean_gain] * (1 + len(ahead_s))
    else:
        velocity = np.zeros(users.shape) if slots.user_velocity_mps is None else slots.user_velocity_mps
        steps_m = [velocity * seconds for seconds in ahead_s]
        gains = mean_gains_ahead(scenario, slots.mean_gain, users, servers, steps_m)
    return [gain * (slots.gain > 0) for gain in gains]
