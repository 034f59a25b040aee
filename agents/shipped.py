"""Which shipped weights serve a scenario. They are in weights/NAME/PRESET/seed-N, or NAME/any/seed-N."""

from pathlib import Path

from agents.table import AGENTS
from dpe_gym import Scenario, load_scenario
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.scenarios.problems import TASKS, ProblemKind
from solvers.tasks.rules.rule import options_in_use

_WEIGHTS, _ANY = Path(__file__).parent / "weights", "any"
# In place of _ANY, for tasks under the cost objective, with a cloud or with serial uploads.
_OPTIONS = "options"


def shipped_seeds(name: str, preset: str | None) -> dict[int, Path]:
    if AGENTS[name].any_size and preset not in _presets(name):
        preset = _ANY
    if preset not in _presets(name):
        raise ValueError(_none_shipped(name, repr(preset)))
    folders = sorted((_WEIGHTS / name / preset).iterdir())
    return {int(folder.name.removeprefix("seed-")): folder for folder in folders}


def preset_for(name: str, scenario: Scenario, preferred: str | None = None) -> str:
    """The preset whose shipped weights play this scenario: its own, or the one of its size and problem.

    `preferred` decides between several of that size.
    """
    if AGENTS[name].any_size:
        has_options = scenario.problem is TASKS and options_in_use(scenario) != {"dpe"}
        return _OPTIONS if has_options and _OPTIONS in _presets(name) else _ANY
    fitting = [preset for preset in _presets(name) if _shape(load_scenario(preset)) == _shape(scenario)]
    same_preset = preset_of(scenario)
    for preset in (same_preset, preferred):
        if preset in fitting:
            return preset
    if len(fitting) > 1:
        choices = " or ".join(f"{name}@{preset}" for preset in fitting)
        raise ValueError(
            f"several shipped agents have this size; write {choices}, or give agents.load that preset"
        )
    if not fitting:
        size = f"{scenario.n_users} users x {scenario.n_servers} servers"
        raise ValueError(_none_shipped(name, repr(same_preset or size), scenario.problem))
    return fitting[0]


def _presets(name: str) -> list[str]:
    return sorted(folder.name for folder in _WEIGHTS.glob(f"{name}/*/"))


def _shape(scenario: Scenario) -> tuple[int, int, str]:
    return scenario.n_users, scenario.n_servers, scenario.problem


def _none_shipped(name: str, wanted: str, problem: ProblemKind | None = None) -> str:
    """The message for weights that are not shipped. With `problem`, it suggests only that problem's."""
    if not _presets(name):
        return f"no {name} agent is shipped; train one with dpe train"
    presets = [preset for preset in _presets(name) if problem in (None, load_scenario(preset).problem)]
    any_size = [
        other
        for other, row in AGENTS.items()
        if row.any_size and row.training and problem in (None, *row.training)
    ]
    return (
        f"no {name} agent is shipped for {wanted}, only for {', '.join(presets or _presets(name))}; "
        f"train one with dpe train, or use {' or '.join(any_size)}"
    )
