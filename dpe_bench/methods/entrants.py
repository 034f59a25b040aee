"""What runs in a benchmark: a solver, a saved agent or a user's policy, and how a worker loads it."""

import dataclasses
import functools
import io
import json
import os
import sys
import uuid
from pathlib import Path
from typing import Any

import cloudpickle

import solvers
from dpe_bench.methods import policies
from dpe_gym import Scenario, load_scenario
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.support import checks, files

# Named here, so that a benchmark of solvers does not have to import torch.
SHIPPED = ("ppo", "sac", "td3", "gnn")


@dataclasses.dataclass(frozen=True)
class Entrant:
    name: str  # in results.csv
    kind: str  # "solver", "folder", "module", "zip" or "object"
    source: Any  # what `load_policy` needs
    fingerprint: str = ""  # changes when the entrant does
    details: dict[str, Any] = dataclasses.field(default_factory=dict)  # for summary.json
    family: str = ""  # equal for runs that differ only in their seed


def load_policy(entrant: Entrant) -> Any:
    return (
        entrant.source
        if entrant.kind == "object"
        else _load(entrant.kind, entrant.source, entrant.fingerprint)
    )


@functools.lru_cache(maxsize=64)
def _load(kind: str, source: Any, fingerprint: str) -> Any:
    if kind == "folder":
        import agents

        return agents.load(source)
    return policies.import_policy(*source)[0] if kind == "module" else policies.ZippedModel(*source)


def is_text(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def entrants_of(source: Any, name: str, scenario: Scenario, trust_pickle: bool) -> list[Entrant]:
    if not is_text(source):
        algo = getattr(source, "algo", None)
        details = {"algo": algo} if isinstance(algo, str) else {}
        return [Entrant(name, "object", source, _object_fingerprint(source), details)]
    text = str(source)
    head, _, choice = text.partition("@")
    if source in solvers.METHODS:
        return [Entrant(text, "solver", text)]
    if isinstance(source, str) and head in SHIPPED:
        return _shipped(head, choice, scenario)
    if (path := Path(text)).is_dir():
        runs = [] if (path / "agent.json").exists() else sorted(path.glob("*/agent.json"))
        return [_folder(str(run.parent), run.parent, scenario) for run in runs] or [
            _folder(text, path, scenario)
        ]
    if text.endswith(".zip") or ".zip@" in text:
        return [_zip(text, trust_pickle)]
    if ":" in text:
        reference = text, str(Path.cwd())
        file = policies.import_policy(*reference)[1]
        return [Entrant(text, "module", reference, _file_fingerprint(file))]
    try:
        checks.one_of("method", text, [*solvers.METHODS, *SHIPPED])
    except ValueError as error:
        raise ValueError(f"{error}, a run folder, module:function or an SB3 .zip") from None
    raise ValueError("no such folder")


def _shipped(algo: str, choice: str, scenario: Scenario) -> list[Entrant]:
    """`choice` is empty, a seed, "all" or a preset, or a preset and one of the others: "hotspot@all"."""
    from agents import saving

    preset, _, seed = ("", "", choice) if choice.isdecimal() or choice == "all" else choice.partition("@")
    preset = preset or preset_of(scenario) or ""
    if algo != "gnn" and not preset:
        size = scenario.n_users, scenario.n_servers
        trained = {name: load_scenario(name) for name in saving.shipped_scenarios(algo)}
        fitting = [name for name, one in trained.items() if (one.n_users, one.n_servers) == size]
        if len(fitting) > 1:
            choices = " or ".join(f"{algo}@{name}" for name in fitting)
            raise ValueError(f"several shipped agents have this size; write {choices}")
        preset = fitting[0] if fitting else f"{size[0]} users x {size[1]} servers"
    if seed == "all":
        return [
            _folder(f"{algo}@{one}", folder, scenario)
            for one, folder in saving.shipped_seeds(algo, preset).items()
        ]
    chosen: Any = int(seed) if seed.isdecimal() else seed or None
    return [_folder(f"{algo}@{choice}".rstrip("@"), saving.shipped_folder(algo, preset, chosen), scenario)]


def _folder(name: str, folder: Path, scenario: Scenario) -> Entrant:
    from agents import saving

    description = saving.read_description(folder)
    details = {key: description.get(key) for key in ("algo", "seed", "command")}
    trained = description.get("scenario")
    if isinstance(trained, dict) and trained | {"name": scenario.name} != scenario.to_dict():
        details["trained_on_another_scenario"] = trained.get("name")
    family = json.dumps([description.get(key) for key in ("algo", "scenario", "settings")], sort_keys=True)
    return Entrant(
        name,
        "folder",
        folder.resolve(),
        _file_fingerprint(folder / saving.WEIGHTS),
        details,
        files.digest(family),
    )


def _zip(text: str, trust_pickle: bool) -> Entrant:
    if not trust_pickle:
        raise ValueError(
            "an SB3 zip holds pickles, which can run any code; if you trust it, pass --trust-pickle"
        )
    model, stated, rest = text.partition(".zip@")
    path = Path(f"{model}.zip" if stated else text)
    normalisation = (None if rest == "none" else Path(rest)) if stated else policies.find_normalisation(path)
    source = path.resolve(), normalisation and normalisation.resolve()
    details = {"normalisation": normalisation and str(normalisation)}
    return Entrant(text, "zip", source, _file_fingerprint(path, normalisation), details)


def _file_fingerprint(*paths: Path | None) -> str:
    return files.digest(*(files.read_bytes(path, 2**34) for path in paths if path))[:16]


class _ContentPickler(cloudpickle.Pickler):
    """Writes what an object is, for hashing only: torch's own pickles hold memory addresses."""

    def reducer_override(self, value: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor):
            return repr, (value.detach().cpu().double().numpy(),)
        if torch and isinstance(value, torch.nn.Module):
            return repr, ((repr(value), dict(value.state_dict())),)
        if hasattr(type(value), "get_parameters") and hasattr(value, "policy"):
            return repr, (value.policy,)
        return super().reducer_override(value)


def _object_fingerprint(policy: Any) -> str:
    content = io.BytesIO()
    try:
        _ContentPickler(content).dump(policy)
    except Exception:
        # Nothing shows that this is the object of an earlier run, so it counts as a new one.
        return uuid.uuid4().hex[:16]
    return files.digest(content.getvalue())[:16]
