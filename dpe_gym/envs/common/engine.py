"""The base of the engines, which hold B episodes that run side by side. A single env has B = 1."""

import abc
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.model.network import Network, specs
from dpe_gym.model.offloading import OPTION_NAMES
from dpe_gym.readers.loading import ScenarioLike, load_scenario
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.parameters import takes_subsets
from dpe_gym.scenarios.presets import PRESETS
from dpe_gym.scenarios.problems import ProblemKind
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Ints

MAX_BATCH_LINKS = 100_000_000
# A scenario's own draws are warned of if this share of a quantity is clipped in the first few episodes.
_OFTEN, _ROWS_CHECKED = 0.01, 8
_SCALED_BY = {
    "gain": "gains must be linear, and are observed from -240 dB to 0 dB",
    "data_bits": "set the env's min_data_bits and max_data_bits to fit the data sizes",
    "migration_delay_s": "set the env's state_bits and link_bps to fit the migration delays",
    "user_position_m": "set the env's radius_m and server_position_m to fit the positions",
    "user_velocity_mps": "set the env's max_speed_mps to fit the speeds",
    "reward": "set the env's hardware, preferences and task_classes to fit the rewards",
    "utility": "set the env's task_classes to fit the utilities",
    "time_left_s": "set the env's episode_length to fit the duration",
}


class BaseEngine(abc.ABC):
    """The state of B episodes, a row each, and what the single and the vector env do with it."""

    problem: ClassVar[ProblemKind]
    option: ClassVar[str]  # the name of the reset option that gives an instance, episode or workload
    info_keys: ClassVar[tuple[str, ...]]  # the rows of the terms that `step` returns
    threads = 1  # how many share a step; set before the first step
    _checked_draws = _warned_of_saturation = _warned_of_fields = False

    def __init__(self, scenario: Scenario, count: int) -> None:
        if scenario.problem is not self.problem:
            options = [name for name in OPTION_NAMES if name in scenario._values()]
            trait = scenario.problem.trait + (f" (it sets {', '.join(options)})" if options else "")
            raise ValueError(
                f"scenario {scenario.name!r} {trait}, one for {scenario.problem.env_id}; "
                f"use {scenario.problem.env_id}, or a {self.problem} scenario such as {self.problem.preset}"
            )
        n_users, n_servers = scenario.n_users, scenario.n_servers
        if count * n_users * n_servers > MAX_BATCH_LINKS:
            raise ValueError(
                f"num_envs x n_users x n_servers is {count:,} x {n_users:,} x {n_servers:,}; "
                f"the limit is {MAX_BATCH_LINKS:,}"
            )
        self.scenario = scenario
        self.keys = np.zeros(count, np.uint64)
        self.steps = np.zeros(count, np.int64)
        self.lengths = np.full(count, scenario.episode_length)
        self._bound_kernel: Callable[..., bool] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound_kernel": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _bound_kernel=None)

    @abc.abstractmethod
    def begin(self, rows: Ints, keys: Keys) -> None:
        """Start the episodes of `keys` in `rows`."""

    @abc.abstractmethod
    def check_fits(self, given: Any) -> None:
        """Refuse a reset option that this engine cannot play."""

    @abc.abstractmethod
    def start_from(self, row: int, given: Any) -> None:
        """Play the given instance, episode or workload in place of the one just begun in `row`."""

    @abc.abstractmethod
    def observe(self) -> Floats32:
        """The present observations, (B, ...)."""

    def refresh(self, observed: Floats32, rows: Ints) -> Floats32:
        """`observe`, if only `rows` have changed since `observed`, which may be written to."""
        return self.observe()

    def saturated_shares(self, given: Any) -> dict[str, float]:
        """For each quantity of a reset option that the observations clip, the share that is clipped."""
        return {}

    def drawn_saturated_shares(self, rows: Ints) -> dict[str, float]:
        """`saturated_shares` for the episodes that have just been drawn in `rows`."""
        return {}

    def apply_reset_options(self, rows: Ints, given: Sequence[Any]) -> None:
        """Start those of the new `rows` that have an entry in `given` from it. Each warning comes once."""
        for row in rows.tolist():
            if given[row] is not None:
                self.start_from(row, given[row])
                if not self._warned_of_fields:
                    self._warned_of_fields = warn_of_overridden_fields(self.scenario, given[row])
                if not self._warned_of_saturation:
                    self._warn_of_saturation(f"the given {self.option}", self.saturated_shares(given[row]))
        if not self._checked_draws and (drawn := [row for row in rows.tolist() if given[row] is None]):
            self._checked_draws = True
            shares = self.drawn_saturated_shares(np.array(drawn[:_ROWS_CHECKED]))
            often = {name: share for name, share in shares.items() if share >= _OFTEN}
            self._warn_of_saturation(f"scenario {self.scenario.name!r}", often)

    def _warn_of_saturation(self, source: str, shares: Mapping[str, float]) -> None:
        if shares and not self._warned_of_saturation:
            self._warned_of_saturation = True
            warnings.warn(saturation_message(source, shares), stacklevel=4)


def known_reset_options(options: Mapping[str, Any] | None, engine: BaseEngine) -> dict[str, Any]:
    """The options that the engine takes, with a warning of others, as PettingZoo wants any accepted."""
    options = options or {}
    for name in options.keys() - {engine.option, "options"}:  # its API test passes one called "options"
        warnings.warn(f"reset option {name!r} is ignored; allowed: {engine.option}", stacklevel=3)
    return {name: value for name, value in options.items() if name == engine.option}


def saturation_message(source: str, shares: Mapping[str, float]) -> str:
    """Say which quantities of `source` are clipped in the observations, and what sets their scales."""
    clipped = ", ".join(f"{100 * share:.3g}% of {name}" for name, share in shares.items())
    remedies = "".join(f"; {_SCALED_BY[name]}" for name in shares if name in _SCALED_BY)
    return f"the observations of {source} saturate: {clipped} is clipped at their bounds{remedies}"


def warn_of_overridden_fields(scenario: Scenario, given: Network) -> bool:
    """Warn if a given instance, episode or workload replaces values that the user set. True if it does.

    A value counts as set by the user if it is neither the default nor that of the scenario's preset.
    """
    preset = PRESETS.get(scenario.name, PRESETS[scenario.problem.preset])
    overridden = []
    for name in (*specs(Network), "state_bits", "slot_s", *OPTION_NAMES):
        value, default = getattr(scenario, name), getattr(Scenario, name)
        if not hasattr(given, name) or _same(value, default) or _same(value, preset.get(name, default)):
            continue
        used = getattr(given, name)
        # Where an episode takes some of the scenario's sites, it has some of their values.
        if not _same(value, used) and not (takes_subsets(scenario) and np.isin(used, value).all()):
            overridden.append(name)
    if overridden:
        kind = type(given).__name__
        warnings.warn(
            f"the given {kind} overrides the env's {', '.join(overridden)} with its own values, which are "
            f"the defaults unless it states others; to play with yours, set them in the {kind}",
            stacklevel=4,
        )
    return bool(overridden)


def _same(one: Any, other: Any) -> bool:
    """Whether two settings are equal, where a single number stands for that value at every site."""
    if isinstance(one, float) and not isinstance(other, np.ndarray | list):
        return one == other
    return bool(np.all(one == other)) if np.ndim(one) * np.ndim(other) == 0 else np.array_equal(one, other)


def env_arguments(
    kind: ProblemKind, scenario: ScenarioLike, render_mode: str | None, fields: dict[str, Any]
) -> tuple[Scenario, str | None]:
    """The scenario and the render mode that the arguments of a single or batched env stand for.

    A dict that names no preset holds keywords, and so starts from the env's own preset. That is also how
    RLlib hands over the keywords of `gym.make`.
    """
    if isinstance(scenario, Mapping) and not scenario.keys() & {"preset", "format"}:
        keywords = dict(scenario)
        scenario = keywords.pop("scenario", kind.preset)
        render_mode = keywords.pop("render_mode", render_mode)
        fields = keywords | fields
    return load_scenario(scenario, **fields), render_mode
