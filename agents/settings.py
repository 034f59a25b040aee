"""Training settings: the tuned ones in settings.toml, with the user's on top."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agents.problems import PROBLEMS
from agents.table import AGENTS, Training, algorithms, training_of
from dpe_gym import Scenario
from dpe_gym.readers.text.delimited import read_toml
from dpe_gym.scenarios.presets import PRESETS, preset_of
from dpe_gym.support import checks, files
from dpe_gym.support.files import PathLike

ALGORITHMS = algorithms()
"""The names that `train` takes."""

_TAKEN_BY_ALL = ("steps", "checkpoint_steps", "validation_instances", "learning_rate", "width")


def _setting(default: Any, *, low: float = 1, high: float | None = None) -> Any:
    return dataclasses.field(default=default, metadata={"low": low, "high": high})


@dataclasses.dataclass(frozen=True)
class Settings:
    """What `train` can be told. Names that Stable-Baselines3 has mean what they mean there.

    Attributes:
        steps: instances, slots or tasks to train on, rounded up to whole updates. The learning rate falls
            to 0 over them.
        checkpoint_steps: validate and save this often, and at least `min_checkpoints` times over the run.
        min_checkpoints: only dqn takes another number than 20. Each checkpoint starts new workloads.
        validation_instances: at most this many instances, episodes or workloads; fewer on large networks.
        width: units in a hidden layer.
        policy: "per_user" shares one small network among the users; "mlp" reads the flat observation,
            and on a mobility scenario is SB3's own MlpPolicy.
        resources: for ppo on a mobility scenario, "exact" (as under `ExactResources`) or "learned".
        n_envs, batch_size: for ippo, `n_envs` counts networks, and `batch_size` single users' steps.
        ent_coef: the weight of the entropy bonus at the start. It falls as the learning rate does.
        action_noise: the standard deviation of TD3's exploration.
        exploration_final_eps: the share of DQN's actions that are random, from start to end.
        n_steps: for PPO, the steps of each env in an update; for DQN, the steps of its n-step returns.
        layers: the residual layers of gnn and gnn_mobile.
        samples: associations that gnn draws for each instance. Each one's baseline is the mean of the others.
        batch_links: users x servers x instances in a batch, so a batch holds fewer large instances.
        rollout_links: users x servers x slots that gnn_mobile plays of each scenario in an update.
        waypoint_share: of gnn_mobile's random scenarios, those that are kept to random waypoints.
        unequal_share: of those scenarios, the ones whose servers differ over the whole training range.
        gae_slots: where a migration takes fewer slots than this, gnn_mobile shrinks `gae_lambda` to match.
        revision: of the network and the training scenarios. In 1, gnn fails on weak links, and gnn_mobile
            has no memory and meets only random waypoints.
    """

    steps: int = _setting(1_000_000)
    checkpoint_steps: int = _setting(100_000)
    validation_instances: int = _setting(100)
    learning_rate: float = _setting(1e-3, low=1e-12)
    width: int = _setting(64)
    policy: str = "per_user"
    n_envs: int = _setting(256)
    batch_size: int = _setting(256, low=2)
    log_std_init: float = _setting(-1.0, low=-20)
    ent_coef: float = _setting(0.0, low=0)
    n_steps: int = _setting(8, low=2)
    n_epochs: int = _setting(1)
    clip_range: float = _setting(0.2, low=0)
    buffer_size: int = _setting(50_000)
    learning_starts: int = _setting(2_048, low=0)
    gradient_steps: int = _setting(2)
    action_noise: float = _setting(0.2, low=0)
    exploration_final_eps: float = _setting(0.05, low=0, high=1)
    target_update_interval: int = _setting(1_000)
    layers: int = _setting(6)
    samples: int = _setting(8, low=2)
    batch_links: int = _setting(2_400)
    revision: int = _setting(2, high=2)
    gamma: float = _setting(0.95, low=0, high=0.999)
    gae_lambda: float = _setting(0.8, low=0, high=1)
    vf_coef: float = _setting(0.5, low=0)
    resources: str = "exact"
    rollout_links: int = _setting(160_000)
    waypoint_share: float = _setting(0.0, low=0, high=1)
    unequal_share: float = _setting(0.0, low=0, high=1)
    gae_slots: float = _setting(0.0, low=0)
    min_checkpoints: int = _setting(20)

    def __post_init__(self) -> None:
        checks.one_of("policy", self.policy, ("per_user", "mlp"))
        checks.one_of("resources", self.resources, ("exact", "learned"))
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            low, high = field.metadata.get("low", 1), field.metadata.get("high")
            if field.type is int:
                whole = int(value) if isinstance(value, float) and value.is_integer() else value
                limits = (low,) if high is None else (low, high)
                object.__setattr__(self, field.name, checks.integer(field.name, whole, *limits))
            elif field.type is float:
                allowed = checks.Range(low, high or 1e6, f"from {low:g} to {high or '1e6'}")
                object.__setattr__(self, field.name, checks.number(field.name, value, allowed))

    def used_by(self, algo: str, scenario: Scenario | None = None) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _names(training_of(algo, scenario))}


def check_names(settings: dict[str, Any]) -> None:
    checks.all_of("setting", settings, [field.name for field in dataclasses.fields(Settings)])


def _names(*trainings: Training) -> list[str]:
    """The settings that these trainings take, in the order of the fields, which agent.json keeps."""
    taken = set(_TAKEN_BY_ALL).union(*(training.settings for training in trainings))
    return [field.name for field in dataclasses.fields(Settings) if field.name in taken]


def fine_tuning_settings(algo: str) -> dict[str, Any]:
    """What replaces the tuned settings when a run starts from a trained agent."""
    return read_toml(Path(__file__).with_name("fine_tuning.toml"))[algo]


def load_settings(
    algo: str,
    scenario: Scenario | None,
    base: dict[str, Any] | None = None,
    file: PathLike | None = None,
    overrides: dict[str, Any] | None = None,
) -> Settings:
    """`overrides` override the user's file, which overrides `base`, which overrides the tuned settings."""
    checks.one_of("algo", algo, algorithms())
    names = [] if scenario is None else [preset_of(scenario) or scenario.name, scenario.name]
    if scenario is not None and (problem_table := PROBLEMS[scenario.problem].settings_table):
        names.insert(0, problem_table)
    allowed = _names(training_of(algo, scenario))
    values = _select(read_toml(Path(__file__).with_suffix(".toml")), algo, names) | (base or {})
    if file is not None:
        document = read_toml(Path(file))
        with files.located(file):
            values |= _select(document, algo, names)
            checks.all_of(f"{algo} setting", values, allowed)
            Settings(**values)
    checks.all_of(f"{algo} setting", overrides or {}, allowed)
    return Settings(**(values | (overrides or {})))


def _select(document: dict[str, Any], algo: str, names: Sequence[str]) -> dict[str, Any]:
    """The top-level keys, then the table [algo], then [algo.name] for each of the scenario's names."""

    def values_and_tables(table: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        tables = {key: value for key, value in table.items() if isinstance(value, dict)}
        return {key: value for key, value in table.items() if key not in tables}, tables

    values, by_algo = values_and_tables(document)
    checks.all_of("table", by_algo, algorithms())
    algo_values, by_scenario = values_and_tables(by_algo.get(algo, {}))
    for table in (values, algo_values, *by_scenario.values()):
        checks.all_of(f"{algo} setting", table, _names(*AGENTS[algo].training.values()))
    problem_tables = [problem.settings_table for problem in PROBLEMS.values()]
    for name in by_scenario.keys() - {*PRESETS, *problem_tables, *names}:
        warnings.warn(
            f"[{algo}.{name}] has no effect: it names neither a preset nor this scenario", stacklevel=1
        )
    values |= algo_values
    for name in names:
        values |= by_scenario.get(name, {})
    return values
