"""A training run: its folder, its loop, and resuming it."""

import math
import shlex
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from agents import legacy, logs, saving
from agents.checkpoint import CHECKPOINT, Checkpoint, learner_state, restore
from agents.learner import Agent, learner_class
from agents.settings import Settings, fine_tuning_settings, load_settings
from agents.table import AGENTS, DEFAULT_ALGO, algorithms
from agents.validation import Validation
from dpe_gym import Scenario, load_scenario
from dpe_gym.envs.tasks.observation import scales_of
from dpe_gym.scenarios.fields.tasks import has_own_arrivals
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.scenario import world_of
from dpe_gym.scenarios.workloads import has_sized_classes
from dpe_gym.support import checks, files
from dpe_gym.support.files import PathLike
from dpe_gym.support.progress import progress_bar
from dpe_gym.support.threads import one_thread
from dpe_gym.support.versions import versions

_RUN_FILES = (CHECKPOINT, saving.DESCRIPTION, saving.WEIGHTS, logs.TABLE, logs.CURVE, logs.TENSORBOARD)


def train(
    algo: str | None = None,
    scenario: Scenario | PathLike | None = None,
    *,
    out: PathLike,
    seed: int | None = None,
    start_from: PathLike | None = None,
    settings_file: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Agent:
    """Train an agent in the folder `out`, and return it at its best validation score.

    Args:
        algo: "ppo" (the default), "sac", "td3" or "gnn"; on mobility scenarios "ppo", "ippo" or "gnn_mobile";
            on task scenarios "ppo", "dqn" or "gnn_tasks".
        scenario: "paper" by default, "commute" for ippo and "sensors" for dqn. The three graph networks train
            on random networks; a scenario supplies half of their batches.
        seed: 0 by default. On one machine, the same seed and settings give the same weights.
        start_from: fine-tune this graph network, a shipped name or a run folder. Without a `scenario`,
            it goes on with random networks.
        settings_file: a TOML file that overrides the tuned settings.
        resume: go on from the last checkpoint. What is left out comes from the run; only `steps` may change.
        overwrite: replace a run that is already in `out`.
        progress: show a progress bar on standard error.
        settings: overrides of single settings, such as `steps=100_000`.
    """
    folder = Path(out)
    if resume and overwrite:
        raise ValueError("resume and overwrite are both set; choose one")
    earlier = _stored_run(folder) if resume else {}
    start = None
    if start_from is not None and not resume:
        start = _agent_to_fine_tune(start_from, algo)
        shape = start.description()["network"]
        earlier = {"algo": start.algo, "scenario": None, "settings": fine_tuning_settings(start.algo) | shape}
    algo = earlier.get("algo", DEFAULT_ALGO) if algo is None else algo
    checks.one_of("algo", algo, algorithms())
    trained = _scenario_to_train_on(algo, scenario, earlier)
    run = _describe_run(algo, trained, seed, settings_file, settings, earlier)
    if start_from is not None or "from" in earlier:
        run["from"] = earlier["from"] if start_from is None else str(start_from)
    if start is not None:
        changed = files.differences(shape, {key: run["settings"][key] for key in shape})
        if changed:
            raise ValueError(
                f"fine-tuning cannot change the shape of the network of {start_from} ({changed})"
            )
    if resume and (changed := _changes(earlier, run, trained)):
        raise ValueError(
            f"{folder} holds a run with other settings ({changed}); it cannot be resumed with these"
        )
    # The networks are too small to gain from more threads, and the order of a sum would depend on the number.
    with files.locked(folder), one_thread():
        existing = [folder / name for name in _RUN_FILES if (folder / name).exists()]
        if existing and not (resume or overwrite):
            raise ValueError(
                f"{folder} already holds a run; pass --resume to go on, or --overwrite to replace it"
            )
        current = _Run(folder, run, trained, progress)
        if start is not None:
            current.learner.start_from(start.network.state_dict())
        for path in existing if overwrite else ():
            remove = shutil.rmtree if path.is_dir() else Path.unlink
            remove(path)
        current.train(Checkpoint.read(folder) if resume else None, progress)
    return saving.load(folder, trained)


def _agent_to_fine_tune(source: PathLike, algo: str | None) -> Agent:
    agent = saving.load(source)
    tunable = [name for name in algorithms() if AGENTS[name].any_size]
    if agent.algo not in tunable:
        raise ValueError(f"{source} is a {agent.algo} agent; fine-tuning takes one of {', '.join(tunable)}")
    if algo not in (None, agent.algo):
        raise ValueError(f"algo is {algo!r}, but {source} is a {agent.algo} agent; leave algo out")
    return agent


def _stored_run(folder: Path) -> dict[str, Any]:
    run = Checkpoint.read(folder).run
    with files.located(folder / CHECKPOINT):
        checks.one_of("algo", run["algo"], algorithms())
    former = legacy.FORMER_SETTINGS.get(run["algo"], AGENTS[run["algo"]].former_settings)
    return run | {"settings": {**former, **run["settings"]}}


def _scenario_to_train_on(
    algo: str, source: Scenario | PathLike | None, earlier: dict[str, Any]
) -> Scenario | None:
    """The given scenario, or the earlier run's, or the agent's default. None stands for random networks."""
    if source is not None:
        return load_scenario(source)
    if "scenario_class" in earlier:
        raise ValueError(
            f"the run is on a {earlier['scenario_class']}; to resume it, pass that scenario again"
        )
    if earlier:
        return saving.trained_scenario(earlier)
    preset = AGENTS[algo].default_scenario
    return None if preset is None else load_scenario(preset)


def _describe_run(
    algo: str,
    scenario: Scenario | None,
    seed: int | None,
    settings_file: PathLike | None,
    overrides: dict[str, Any],
    earlier: dict[str, Any],
) -> dict[str, Any]:
    base = earlier["settings"] if earlier.get("algo") == algo else {}
    settings = load_settings(algo, scenario, base, settings_file, overrides).used_by(algo, scenario)
    seed = checks.integer("seed", earlier.get("seed", 0) if seed is None else seed, low=0, high=2**32 - 1)
    run: dict[str, Any] = {
        "algo": algo,
        "scenario": scenario and scenario.to_dict(),
        "seed": seed,
        "settings": settings,
    }
    if scenario is not None and (world := world_of(scenario)):
        run["world"] = world
        if scenario.problem is TASKS and (has_own_arrivals(scenario) or has_sized_classes(scenario)):
            run["task_scales"] = list(scales_of(scenario))  # so that the agent plays without the functions
    if scenario is not None and type(scenario) is not Scenario:
        run["scenario_class"] = type(scenario).__qualname__
    return run


def _changes(earlier: dict[str, Any], run: dict[str, Any], scenario: Scenario | None) -> str:
    """The differences from the earlier run that forbid resuming it; empty if there are none."""
    earlier = {"from": None} | earlier
    earlier.pop("task_scales", None)  # they follow from the scenario
    now = {key: run.get(key) for key in earlier}
    now["settings"] = run["settings"] | {"steps": earlier["settings"]["steps"]}
    if scenario and earlier["scenario"] and saving.is_same_scenario(earlier, scenario):
        now["scenario"] = earlier["scenario"]
    return files.differences(earlier, now)


def _validation_scenarios(algo: str, scenario: Scenario | None, settings: Settings) -> list[Scenario]:
    if scenario is not None:
        return [scenario]
    row = AGENTS[algo]
    wider = row.wider_validation if settings.revision > 1 else ()
    return [*map(load_scenario, row.validation), *map(load_scenario, wider)]


class _Run:
    def __init__(self, folder: Path, run: dict[str, Any], scenario: Scenario | None, progress: bool) -> None:
        self.folder, self.checkpoint = folder, Checkpoint(run, [], {}, {})
        self.settings = settings = Settings(**run["settings"])
        self.command = _command(run, scenario)
        self.learner = learner_class(run["algo"], scenario)(run["algo"], scenario, settings, run["seed"])
        self.learner.fine_tuning = "from" in run
        scenarios = _validation_scenarios(run["algo"], scenario, settings)
        self.validations = [
            Validation(one, settings.validation_instances, settings.steps, progress) for one in scenarios
        ]

    def train(self, earlier: Checkpoint | None, progress: bool) -> None:
        run, settings, per_update = self.checkpoint.run, self.settings, self.learner.steps_per_update
        history, total = self.checkpoint.history, math.ceil(settings.steps / per_update) * per_update
        if earlier is None:
            self._validate({"steps": 0, "cpu_seconds": 0.0})
        elif total < earlier.history[-1]["steps"]:
            raise ValueError(
                f"steps is {settings.steps:,}; the run already has {earlier.history[-1]['steps']:,}"
            )
        else:
            restore(self.learner, earlier.state)
            history += earlier.history
            self.checkpoint.best = earlier.best
        self._save()
        longest_stride = min(settings.checkpoint_steps, total // settings.min_checkpoints)
        stride = max(longest_stride // per_update, 1) * per_update
        title = f"{run['algo']} on {run['scenario']['name'] if run['scenario'] else 'random networks'}"
        done = int(history[-1]["steps"])
        with (
            SummaryWriter(self.folder / logs.TENSORBOARD, purge_step=done + 1) as writer,
            progress_bar(title, total, done, visible=progress) as bar,
        ):
            try:
                while done < total:
                    began, end = time.process_time(), min(done + stride, total)
                    seed = int(np.random.SeedSequence([run["seed"], done]).generate_state(1)[0])
                    metrics = self.learner.advance(done, end, seed, bar.advance)
                    seconds = history[-1]["cpu_seconds"] + time.process_time() - began
                    self._validate({"steps": end, "cpu_seconds": seconds}, metrics)
                    self._save()
                    logs.write_event(writer, history[-1])
                    bar.note(f"score {history[-1]['validation_score']:.4f}")
                    done = end
            finally:
                logs.write_curve(self.folder, title, history, self.validations)

    def _validate(self, when: dict[str, float], metrics: dict[str, float] | None = None) -> None:
        agent, history = self.learner.agent, self.checkpoint.history
        scores = {f"validation/{validation.name}": validation.score(agent) for validation in self.validations}
        mean = sum(scores.values()) / len(scores)
        history.append({**when, "validation_score": mean, **scores, **(metrics or {})})
        if self._best_row() is history[-1]:
            self.checkpoint.best = {name: value.clone() for name, value in agent.network.state_dict().items()}

    def _best_row(self) -> dict[str, float]:
        """The best validation. Where an untrained network plays a rule, its row does not compete."""
        rows = self.checkpoint.history
        if self.validations[0].references.start_is_a_rule and not self.learner.fine_tuning and len(rows) > 1:
            rows = rows[1:]
        return max(rows, key=lambda row: row["validation_score"])

    def _save(self) -> None:
        """Write the run's files. The checkpoint goes first, because the others can be made again from it."""
        checkpoint = self.checkpoint
        checkpoint.state = learner_state(self.learner)
        checkpoint.write(self.folder)
        best = self._best_row()
        outcome = {"validation_score": best["validation_score"], "best_at_step": best["steps"]}
        outcome |= {
            "trained_steps": checkpoint.history[-1]["steps"],
            "cpu_seconds": checkpoint.history[-1]["cpu_seconds"],
        }
        agent = self.learner.agent
        made = {"command": self.command, "given": list(agent.given), "versions": versions()}
        saving.save(self.folder, outcome | made | checkpoint.run | agent.description(), checkpoint.best)
        logs.write_table(self.folder, checkpoint.history)


def _command(run: dict[str, Any], scenario: Scenario | None) -> str:
    """The command that trains this agent again. A scenario that is no preset is named, not spelled out."""
    words = ["dpe", "train", "--algo", run["algo"]]
    if scenario:
        words += ["--scenario", preset_of(scenario) or f"{scenario.name}.toml"]
    words += ["--steps", str(run["settings"]["steps"]), "--seed", str(run["seed"])]
    base = None
    if "from" in run:
        words += ["--from", run["from"]]
        base = fine_tuning_settings(run["algo"])
    tuned = load_settings(run["algo"], scenario, base).used_by(run["algo"], scenario)
    for key, value in run["settings"].items():
        if key != "steps" and value != tuned[key]:
            words += ["--set", f"{key}={value}"]
    return shlex.join(words)
