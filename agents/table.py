"""The table of agents. Training, loading, the benchmark and the command all read it.

It imports neither torch nor this package, so that dpe_bench can read it without either.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dpe_gym import Scenario
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS, ProblemKind

# What an agent's `given` can hold. Plain strings, because agent.json, summary.json and pickles store them.
EXACT_RESOURCES = "exact resources"
PER_USER_REWARDS = "per-user rewards"
DECENTRALISED = "decentralised"
MODEL_GRADIENT = "model gradient"
BID_PRICES = "bid prices"
ACTION_MASKS = "action masks"
LIVE_CRITIC = "live queues in training"


class Training(NamedTuple):
    """How an agent learns one problem."""

    learner: str  # a subclass of `agents.learner.Learner`, as "module:Class"; imported on first use
    settings: tuple[str, ...] = ()  # the fields of `Settings` that it takes, besides those that all take


class Row(NamedTuple):
    """One agent.

    Attributes:
        training: for each problem that it learns. Empty for an ablation: weights that another agent's
            learner made with other settings.
        default_scenario: the preset that it trains on and is loaded for, unless the user names a scenario.
            None stands for random networks.
        any_size: one set of weights serves every size and preset.
        centralised: it needs every device's tasks, so it refuses a `status_interval_s`.
        validation: the scenarios that validate a run on random networks.
        wider_validation: more of those, which `revision = 1` leaves out.
        former_settings: what runs of your own agent had, if they were stored before a setting existed.
            Those of the built-in agents are in `agents.legacy`.
        benchmarked_on: the problems on which the benchmark runs its shipped weights unasked, if they fit.
    """

    training: Mapping[ProblemKind, Training]
    default_scenario: str | None = None
    any_size: bool = False
    validation: tuple[str, ...] = ()
    wider_validation: tuple[Mapping[str, Any], ...] = ()
    former_settings: Mapping[str, Any] = {}
    benchmarked_on: tuple[ProblemKind, ...] = ()
    centralised: bool = False


_SB3_LEARNER = "agents.sb3.learner:SB3Learner"
_SB3 = ("n_envs", "batch_size")
_CLIPPED = ("n_epochs", "clip_range", "ent_coef")
_DISCOUNTED = ("gamma", "gae_lambda", "vf_coef")
_PPO = (*_SB3, *_CLIPPED, "n_steps", "policy", "log_std_init")
_REPLAY = ("buffer_size", "learning_starts", "gradient_steps")
_OFF_POLICY = (*_SB3, *_REPLAY, "policy")
_DQN = (*_SB3, *_REPLAY, "n_steps", "gamma", "exploration_final_eps", "target_update_interval")
_GNN = ("layers", "batch_links", "ent_coef", "samples", "revision")
_GNN_MOBILE: tuple[str, ...] = (*_CLIPPED, *_DISCOUNTED, "layers", "batch_links", "rollout_links", "revision")
_GNN_MOBILE += ("waypoint_share", "unequal_share", "gae_slots")
_MOBILE_WORLDS = (
    {"preset": "streets"},
    {"preset": "commute", "name": "drifting", "movement": "gauss_markov", "state_bits": "100 MB"},
    {"preset": "commute", "name": "blocks", "movement": "street_grid", "block_m": 400, "active_share": 0.6},
    {
        "preset": "commute",
        "name": "mixed servers",
        "server_cpu_hz": [3e9, 6e9, 12e9, 30e9],
        "link_bps": [8e6, 40e6, 10e6, 20e6],
    },
)

DEFAULT_ALGO = "ppo"
AGENTS: dict[str, Row] = {
    "ppo": Row(
        {
            STATIC: Training(_SB3_LEARNER, _PPO),
            MOBILITY: Training(_SB3_LEARNER, (*_PPO, *_DISCOUNTED, "resources")),
            TASKS: Training(_SB3_LEARNER, (*_SB3, *_CLIPPED, *_DISCOUNTED, "n_steps")),
        },
        default_scenario="paper",
        benchmarked_on=(STATIC, MOBILITY, TASKS),
    ),
    "sac": Row(
        {STATIC: Training(_SB3_LEARNER, (*_OFF_POLICY, "log_std_init", "ent_coef"))},
        default_scenario="paper",
        benchmarked_on=(STATIC,),
    ),
    "td3": Row(
        {STATIC: Training(_SB3_LEARNER, (*_OFF_POLICY, "action_noise"))},
        default_scenario="paper",
        benchmarked_on=(STATIC,),
    ),
    "dqn": Row(
        {TASKS: Training(_SB3_LEARNER, (*_DQN, "min_checkpoints"))},
        default_scenario="sensors",
        benchmarked_on=(TASKS,),
    ),
    "gnn": Row(
        {STATIC: Training("agents.gnn.learner:GridLearner", _GNN)},
        any_size=True,
        # Not city: it is the test of a size that gnn has never met.
        validation=("paper", "hotspot", "mixed"),
        wider_validation=({"preset": "paper", "name": "far", "radius_m": 15_000},),
        benchmarked_on=(STATIC, MOBILITY),
    ),
    "gnn_mobile": Row(
        {MOBILITY: Training("agents.gnn_mobile.learner:MobileGridLearner", _GNN_MOBILE)},
        any_size=True,
        validation=("commute", "festival"),
        wider_validation=_MOBILE_WORLDS,
        benchmarked_on=(MOBILITY,),
    ),
    "gnn_tasks": Row(
        {TASKS: Training("agents.gnn_tasks.learner:PriceLearner", ("batch_size",))},
        any_size=True,
        centralised=True,
        validation=("sensors", "stadium"),
        benchmarked_on=(TASKS,),
    ),
    "ippo": Row(
        {MOBILITY: Training(_SB3_LEARNER, (*_SB3, *_CLIPPED, *_DISCOUNTED, "n_steps"))},
        default_scenario="commute",
        benchmarked_on=(MOBILITY,),
    ),
    # gnn_mobile with gamma = 0, and ppo with SB3's MlpPolicy on the plain env.
    "gnn_mobile_gamma0": Row({}, any_size=True),
    "ppo_mlp": Row({}, default_scenario="commute"),
}


def algorithms() -> tuple[str, ...]:
    """The agents that can be trained."""
    return tuple(name for name, row in AGENTS.items() if row.training)


def training_of(algo: str, scenario: Scenario | None) -> Training:
    """How the agent learns the scenario's problem. None, for random networks, means its first problem."""
    training = AGENTS[algo].training
    if scenario is None:
        return next(iter(training.values()))
    if scenario.problem not in training:
        fitting = [name for name, row in AGENTS.items() if scenario.problem in row.training]
        raise ValueError(
            f"algo is {algo!r}; on the {scenario.problem} scenario {scenario.name!r} "
            f"it must be one of {', '.join(fitting)}"
        )
    return training[scenario.problem]
