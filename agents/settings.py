"""Training settings: the tuned ones in settings.toml, with the user's on top."""

import dataclasses
import functools
import operator
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dpe_gym import Scenario
from dpe_gym.readers.text.delimited import read_toml
from dpe_gym.scenarios.presets import PRESETS, preset_of
from dpe_gym.support import checks, files
from dpe_gym.support.files import PathLike

ALGORITHMS = ("ppo", "sac", "td3", "gnn", "gnn_mobile", "ippo")
# The two that are no algorithms are gnn_mobile with gamma = 0, and ppo with SB3's MlpPolicy on the plain env.
SHIPPED = (*ALGORITHMS, "gnn_mobile_gamma0", "ppo_mlp")
ANY_SIZE = ("gnn", "gnn_mobile", "gnn_mobile_gamma0")
# What runs that were stored before a setting existed were trained with.
FORMER_VALUES = {"gnn": {"revision": 1}}

# On a mobility scenario, ppo has more settings.
_MOBILE_PPO = "mobile ppo"
_SB3 = ("ppo", "sac", "td3")
_PPO = ("ppo", "ippo", "gnn_mobile")
_PLANNING = (_MOBILE_PPO, "ippo", "gnn_mobile")


def _setting(default: Any, *algorithms: str, low: float = 1, high: float | None = None) -> Any:
    metadata = {"algorithms": algorithms or ALGORITHMS, "low": low, "high": high}
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class Settings:
    """What `train` can be told. Names that Stable-Baselines3 has mean what they mean there.

    Attributes:
        steps: instances or slots to train on, rounded up to whole updates. The learning rate falls to 0
            over them.
        checkpoint_steps: validate and save this often, and at least 20 times over the run.
        validation_instances: at most this many instances or episodes; fewer on large networks.
        width: units in a hidden layer.
        policy: "per_user" shares one small network among the users; "mlp" reads the flat observation,
            and on a mobility scenario is SB3's own MlpPolicy.
        resources: for ppo on a mobility scenario, "exact" (as under `ExactResources`) or "learned".
        n_envs, batch_size: for ippo, `n_envs` counts networks, and `batch_size` single users' steps.
        ent_coef: the weight of the entropy bonus at the start. It falls as the learning rate does.
        action_noise: the standard deviation of TD3's exploration.
        layers: the residual layers of gnn and gnn_mobile.
        samples: associations that gnn draws for each instance. Each one's baseline is the mean of the others.
        batch_links: users x servers x instances in a batch, which so takes fewer large instances.
        rollout_links: users x servers x slots that gnn_mobile plays of each of an update's four scenarios.
        revision: of gnn's network and training networks. 1 is that of version 1.0, which fails on weak links.
    """

    steps: int = _setting(1_000_000)
    checkpoint_steps: int = _setting(100_000)
    validation_instances: int = _setting(100)
    learning_rate: float = _setting(1e-3, low=1e-12)
    width: int = _setting(64)
    policy: str = _setting("per_user", *_SB3)
    n_envs: int = _setting(256, *_SB3, "ippo")
    batch_size: int = _setting(256, *_SB3, "ippo", low=2)
    log_std_init: float = _setting(-1.0, "ppo", "sac", low=-20)
    ent_coef: float = _setting(0.0, *_PPO, "sac", "gnn", low=0)
    n_steps: int = _setting(8, "ppo", "ippo", low=2)
    n_epochs: int = _setting(1, *_PPO)
    clip_range: float = _setting(0.2, *_PPO, low=0)
    buffer_size: int = _setting(50_000, "sac", "td3")
    learning_starts: int = _setting(2_048, "sac", "td3", low=0)
    gradient_steps: int = _setting(2, "sac", "td3")
    action_noise: float = _setting(0.2, "td3", low=0)
    layers: int = _setting(6, "gnn", "gnn_mobile")
    samples: int = _setting(8, "gnn", low=2)
    batch_links: int = _setting(2_400, "gnn", "gnn_mobile")
    revision: int = _setting(2, "gnn", high=2)
    gamma: float = _setting(0.95, *_PLANNING, low=0, high=0.999)
    gae_lambda: float = _setting(0.8, *_PLANNING, low=0, high=1)
    vf_coef: float = _setting(0.5, *_PLANNING, low=0)
    resources: str = _setting("exact", _MOBILE_PPO)
    rollout_links: int = _setting(160_000, "gnn_mobile")

    def __post_init__(self) -> None:
        checks.one_of("policy", self.policy, ("per_user", "mlp"))
        checks.one_of("resources", self.resources, ("exact", "learned"))
        for field in dataclasses.fields(self):
            value, low, high = getattr(self, field.name), field.metadata["low"], field.metadata["high"]
            if field.type is int:
                whole = int(value) if isinstance(value, float) and value.is_integer() else value
                limits = (low,) if high is None else (low, high)
                object.__setattr__(self, field.name, checks.integer(field.name, whole, *limits))
            elif field.type is float:
                allowed = checks.Range(low, high or 1e6, f"from {low:g} to {high or '1e6'}")
                object.__setattr__(self, field.name, checks.number(field.name, value, allowed))

    def used_by(self, algo: str, scenario: Scenario | None = None) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _names(algo, _is_mobile(scenario))}


def check_names(settings: dict[str, Any]) -> None:
    checks.all_of("setting", settings, [field.name for field in dataclasses.fields(Settings)])


def _is_mobile(scenario: Scenario | None) -> bool:
    return scenario is not None and scenario.mobile


def _names(algo: str, mobile: bool) -> list[str]:
    roles = {algo, _MOBILE_PPO} if algo == "ppo" and mobile else {algo}
    return [field.name for field in dataclasses.fields(Settings) if roles & {*field.metadata["algorithms"]}]


def load_settings(
    algo: str,
    scenario: Scenario | None,
    base: dict[str, Any] | None = None,
    file: PathLike | None = None,
    overrides: dict[str, Any] | None = None,
) -> Settings:
    """Later wins: the tuned settings, `base`, the user's file, and `overrides`."""
    checks.one_of("algo", algo, ALGORITHMS)
    names = [] if scenario is None else [preset_of(scenario) or scenario.name, scenario.name]
    if _is_mobile(scenario):
        names.insert(0, "mobile")
    allowed = _names(algo, _is_mobile(scenario))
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

    def parts(table: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        tables = {key: value for key, value in table.items() if isinstance(value, dict)}
        return {key: value for key, value in table.items() if key not in tables}, tables

    values, by_algo = parts(document)
    checks.all_of("table", by_algo, ALGORITHMS)
    own, by_scenario = parts(by_algo.get(algo, {}))
    for table in (values, own, *by_scenario.values()):
        checks.all_of(f"{algo} setting", table, _names(algo, mobile=True))
    for name in by_scenario.keys() - {*PRESETS, "mobile", *names}:
        warnings.warn(
            f"[{algo}.{name}] has no effect: it names neither a preset nor this scenario", stacklevel=1
        )
    return functools.reduce(operator.or_, (by_scenario.get(name, {}) for name in names), values | own)
