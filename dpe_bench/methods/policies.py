"""The user's own policies: functions, objects with `predict` or `allocate`, and Stable-Baselines3 zips."""

import functools
import importlib
import inspect
import json
import pickle
import sys
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from dpe_gym import Allocation, Instance, Scenario
from dpe_gym.envs import coding
from dpe_gym.envs.observations import observation_space, observe_static
from dpe_gym.support import files

Decide = Callable[[Instance], Allocation]
_FIRST_TEXT: dict[Path, bytes] = {}


def as_decider(policy: Any, scale_bits: float) -> Decide:
    if hasattr(policy, "allocate"):
        return policy.allocate

    def decide(instance: Instance) -> Allocation:
        observation = observe_static(instance, scale_bits)
        action = (
            policy.predict(observation, **keywords) if hasattr(policy, "predict") else policy(observation)
        )
        # SB3 returns (action, state). An action has at least seven entries, so the two cannot be confused.
        if isinstance(action, tuple) and len(action) == 2:
            action = action[0]
        return coding.decode(instance, action.detach() if hasattr(action, "detach") else action)

    keywords = {}
    if hasattr(policy, "predict"):
        parameters = inspect.signature(policy.predict).parameters.values()
        if any(one.name == "deterministic" or one.kind is one.VAR_KEYWORD for one in parameters):
            keywords["deterministic"] = True
    return decide


def check_policy(policy: Any, scenario: Scenario) -> None:
    """Refuse what can be told beforehand not to work."""
    if inspect.isclass(policy) or not (
        callable(policy) or hasattr(policy, "predict") or hasattr(policy, "allocate")
    ):
        raise ValueError(
            f"it is a {type(policy).__name__}; a method must be a name, a path, a function from "
            "observation to action, or an object with predict or allocate"
        )
    size = scenario.n_users, scenario.n_servers
    if hasattr(policy, "check_size"):
        policy.check_size(*size)
    for name, space in (
        ("observation", observation_space(scenario)),
        ("action", coding.action_space(*size)),
    ):
        shape = getattr(getattr(policy, f"{name}_space", space), "shape", space.shape)
        if shape != space.shape:
            raise ValueError(
                f"its {name} has shape {shape}; {size[0]} users x {size[1]} servers need {space.shape}"
            )


def import_policy(reference: str, directory: str) -> tuple[Any, Path | None]:
    """The object that "module:name" or "file.py:name" refers to, and the file of its module."""
    source, _, name = reference.rpartition(":")
    try:
        module = (
            _from_file(Path(directory, source)) if source.endswith(".py") else _by_name(source, directory)
        )
        found = functools.reduce(getattr, name.split("."), module)
    except Exception as error:
        raise ValueError(f"cannot be imported ({type(error).__name__}: {error})") from None
    file = getattr(module, "__file__", None)
    return found, Path(file) if file else None


def _from_file(path: Path) -> ModuleType:
    """Under a name of its own, so that two files called policy.py stay two modules."""
    name = f"{path.stem}_{files.digest(str(path.resolve()), path.read_bytes())[:12]}"
    if name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _by_name(name: str, directory: str) -> ModuleType:
    """A file that was edited since its first use here is read again: its results are filed under its text."""
    if directory not in sys.path:
        sys.path.insert(0, directory)
    importlib.invalidate_caches()
    module = importlib.import_module(name)
    path = Path(getattr(module, "__file__", None) or "")
    if path.suffix == ".py" and _FIRST_TEXT.setdefault(path, path.read_bytes()) != path.read_bytes():
        return _from_file(path)
    return module


def find_normalisation(model: Path) -> Path | None:
    """The VecNormalize file, under the names that SB3's callback and zoo give it."""
    stem, _, steps = model.stem.removesuffix("_steps").rpartition("_")
    names = [f"{model.stem}_vecnormalize.pkl", f"{stem}_vecnormalize_{steps}_steps.pkl", f"{model.stem}.pkl"]
    names += [f"{model.stem}/vecnormalize.pkl", "vecnormalize.pkl", "vec_normalize.pkl"]
    found = next((model.parent / name for name in names if (model.parent / name).is_file()), None)
    if found is None and (other := next(model.parent.glob("*.pkl"), None)):
        warnings.warn(
            f"{model} is run without normalisation; to use {other.name}, write {model}@{other}", stacklevel=2
        )
    return found


class ZippedModel:
    """Loading runs whatever code the two files hold."""

    def __init__(self, path: Path, normalisation: Path | None) -> None:
        from stable_baselines3 import PPO, SAC, TD3

        try:
            with zipfile.ZipFile(path) as archive:
                data = json.loads(archive.read("data"))
            # A2C's policy is PPO's, and DDPG's is TD3's.
            algorithm: Any = SAC if "target_entropy" in data else TD3 if "policy_delay" in data else PPO
            self._model = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
        except Exception as error:
            raise ValueError(
                f"not a model of PPO, A2C, SAC, TD3 or DDPG ({type(error).__name__}: {error})"
            ) from None
        self.observation_space, self.action_space = self._model.observation_space, self._model.action_space
        self._normalise = None
        if normalisation is not None:
            try:
                self._normalise = pickle.loads(normalisation.read_bytes()).normalize_obs
            except Exception as error:
                raise ValueError(
                    f"{normalisation} is no saved VecNormalize ({type(error).__name__}: {error})"
                ) from None

    def predict(self, observation: Any) -> Any:
        return self._model.predict(
            self._normalise(observation) if self._normalise else observation, deterministic=True
        )
