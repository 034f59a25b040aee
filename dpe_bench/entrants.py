"""From the methods that a user names to the entrants that run: one for each training seed."""

import collections
import dataclasses
import functools
import json
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import cloudpickle

import solvers
from dpe_bench import policies
from dpe_gym import Scenario, checks, files, load_scenario
from dpe_gym.loading import preset_of
from solvers.methods import check_size

# Named here, so that a benchmark of solvers does not have to import torch.
SHIPPED = ("ppo", "sac", "td3", "gnn")

Methods = str | Iterable[Any] | Mapping[str, Any]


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


def default_methods(scenario: Scenario) -> list[str]:
    """Every solver and shipped agent that can run on the scenario."""
    usable = []
    for name in (*solvers.METHODS, *SHIPPED):
        try:
            resolve([name], scenario, trust_pickle=False)
        except ValueError:
            continue
        usable.append(name)
    return usable


def resolve(methods: Methods, scenario: Scenario, trust_pickle: bool) -> dict[str, list[Entrant]]:
    """The entrants of each method, by label, after checking that all of them load and fit the scenario."""
    groups: dict[str, list[Entrant]] = {}
    for label, sources in _labelled(methods):
        members = []
        for index, source in enumerate(sources):
            with files.located(f"method {str(source) if _is_text(source) else label!r}"):
                found = _entrants(
                    source, label if len(sources) == 1 else f"{label}@{index}", scenario, trust_pickle
                )
                for entrant in found:
                    if entrant.kind == "solver":
                        check_size(entrant.source, scenario.n_users, scenario.n_servers)
                    else:
                        policies.check_policy(load_policy(entrant), scenario)
            members += found
        if label in groups or not members:
            raise ValueError(f"method {label!r} is given twice, or is empty; each needs a label of its own")
        groups[label] = [dataclasses.replace(members[0], name=label)] if len(members) == 1 else members
    names = collections.Counter(entrant.name for members in groups.values() for entrant in members)
    if not names:
        raise ValueError("methods is empty; name at least one")
    if max(names.values()) > 1:
        raise ValueError(f"method {names.most_common(1)[0][0]!r} is given twice; name each once")
    for label in groups.keys() & {"daur", "optimal"}:
        if [entrant.source for entrant in groups[label]] != [label]:
            raise ValueError(f"the label {label!r} belongs to the solver of that name; choose another")
    return groups if isinstance(methods, Mapping) else _merge_seeds(groups)


def _is_text(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _labelled(methods: Any) -> Iterable[tuple[str, list[Any]]]:
    if isinstance(methods, Mapping):
        for label, value in methods.items():
            yield str(label), list(value) if isinstance(value, list | tuple) else [value]
        return
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    for source in methods if isinstance(methods, Iterable) else [methods]:
        if not _is_text(source):
            yield (
                getattr(source, "__name__", None) or getattr(source, "algo", type(source).__name__),
                [source],
            )
        elif "=" in (text := str(source))[1:] and not Path(text).exists():
            label, _, members = text.partition("=")
            yield label, [members] if Path(members).exists() else members.split("+")
        else:
            yield text, [source]


def _entrants(source: Any, name: str, scenario: Scenario, trust_pickle: bool) -> list[Entrant]:
    if not _is_text(source):
        return [Entrant(name, "object", source, _object_fingerprint(source))]
    text = str(source)
    head, _, choice = text.partition("@")
    if source in solvers.METHODS:
        return [Entrant(text, "solver", text)]
    if isinstance(source, str) and head in SHIPPED:
        return _shipped(head, choice, scenario)
    if (path := Path(text)).is_dir():
        runs = [] if (path / "agent.json").exists() else sorted(path.glob("*/agent.json"))
        return [_folder(str(run.parent), run.parent) for run in runs] or [_folder(text, path)]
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
    preset = preset or preset_of(scenario) or scenario.name
    if algo != "gnn" and not preset_of(scenario) and not choice.removesuffix(seed):
        size = scenario.n_users, scenario.n_servers
        trained = {name: load_scenario(name) for name in saving.shipped_scenarios(algo)}
        fitting = [name for name, one in trained.items() if (one.n_users, one.n_servers) == size]
        if len(fitting) > 1:
            choices = " or ".join(f"{algo}@{name}" for name in fitting)
            raise ValueError(f"several shipped agents have this size; write {choices}")
        preset = fitting[0] if fitting else f"{size[0]} users x {size[1]} servers"
    if seed == "all":
        return [
            _folder(f"{algo}@{one}", folder) for one, folder in saving.shipped_seeds(algo, preset).items()
        ]
    chosen: Any = int(seed) if seed.isdecimal() else seed or None
    return [
        dataclasses.replace(
            _folder(f"{algo}@{choice}".rstrip("@"), saving.shipped_folder(algo, preset, chosen)), family=""
        )
    ]


def _folder(name: str, folder: Path) -> Entrant:
    from agents import saving

    description = saving.read_description(folder)
    scenario = description.get("scenario")
    details = {key: description.get(key) for key in ("algo", "seed", "command")}
    details["trained_on"] = scenario.get("name") if isinstance(scenario, dict) else "random networks"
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
    normalisation = Path(rest) if stated else policies.find_normalisation(path)
    source = path.resolve(), normalisation and normalisation.resolve()
    details = {"normalisation": normalisation and str(normalisation)}
    return Entrant(text, "zip", source, _file_fingerprint(path, normalisation), details)


def _file_fingerprint(*paths: Path | None) -> str:
    return files.digest(*(files.read_bytes(path, 2**34) for path in paths if path))[:16]


def _object_fingerprint(policy: Any) -> str:
    try:
        return files.digest(cloudpickle.dumps(policy))[:16]
    except Exception:
        # Nothing shows that this is the object of an earlier run, so it counts as a new one.
        return uuid.uuid4().hex[:16]


def _merge_seeds(groups: dict[str, list[Entrant]]) -> dict[str, list[Entrant]]:
    """Run folders that were named one by one, and differ only in their seed, become one method."""
    families = collections.defaultdict(list)
    for label, (first, *others) in groups.items():
        if first.family and not others and Path(label).resolve() == first.source:
            families[first.family].append(first)
    for members in families.values():
        label = os.path.commonprefix([entrant.name for entrant in members]) + "*"  # noqa: RUF071
        if len({entrant.details["seed"] for entrant in members}) == len(members) > 1:
            groups = {name: group for name, group in groups.items() if group[0] not in members}
            groups[
                label if label not in groups and label != "*" else "+".join(one.name for one in members)
            ] = members
    return groups
