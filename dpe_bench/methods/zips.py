"""Models that Stable-Baselines3 saved, and the VecNormalize files that belong to them."""

import importlib
import json
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

from dpe_gym.support.shared_names import importing_from

# A zip does not name its algorithm, but each saves a setting that those below it lack.
# The rest load as PPO, whose policy A2C and TRPO share. DDPG's is TD3's.
_ALGORITHM_BY_SETTING = {
    "_last_lstm_states": ("sb3_contrib", "RecurrentPPO"),
    "top_quantiles_to_drop_per_net": ("sb3_contrib", "TQC"),
    "target_entropy": ("stable_baselines3", "SAC"),
    "policy_delay": ("stable_baselines3", "TD3"),
    "exploration_fraction": ("stable_baselines3", "DQN"),
}


def model_and_normalisation(text: str) -> tuple[Path, Path | None]:
    """The two files, from "model.zip", "model.zip@stats.pkl" or "model.zip@none"."""
    stem, stated, choice = text.partition(".zip@")
    model = Path(f"{stem}.zip" if stated else text)
    if not model.is_file():
        raise ValueError("no such file")
    if not stated:
        return model, _find_normalisation(model)
    return model, None if choice == "none" else Path(choice)


def _find_normalisation(model: Path) -> Path | None:
    """Under the names that SB3's callback and RL Zoo give it."""
    folder = model.parent
    prefix, _, steps = model.stem.removesuffix("_steps").rpartition("_")
    names = [
        f"{model.stem}_vecnormalize.pkl",
        f"{prefix}_vecnormalize_{steps}_steps.pkl",
        f"{model.stem}.pkl",
        f"{model.stem}/vecnormalize.pkl",
        "vecnormalize.pkl",
        "vec_normalize.pkl",
    ]
    for name in names:
        if (folder / name).is_file():
            return folder / name
    # RL Zoo keeps one file for the best model and all checkpoints, in a folder named after the env.
    in_env_folders = sorted(folder.glob("*-v[0-9]*/vecnormalize.pkl"))
    if len(in_env_folders) > 1:
        choices = " or ".join(f"{model}@{path}" for path in in_env_folders)
        raise ValueError(f"several VecNormalize files could be its own; write {choices}")
    if in_env_folders:
        return in_env_folders[0]
    if others := sorted([*folder.glob("*.pkl"), *folder.glob("*/vec*normalize*.pkl")]):
        warnings.warn(
            f"{model} is run without normalisation; to use {others[0].name}, write {model}@{others[0]}",
            stacklevel=2,
        )
    return None


class ZippedModel:
    """Loading runs whatever code the two files hold. Their classes may come from `directory`."""

    def __init__(self, path: Path, normalisation: Path | None, directory: str) -> None:
        with importing_from(directory):
            self._model = _load_model(path)
            self._normalise = None if normalisation is None else _load_normalisation(normalisation)
        self.observation_space, self.action_space = self._model.observation_space, self._model.action_space
        self.lacks_normalisation = normalisation is None and _is_known_as_normalised(self._model)

    def predict(self, observation: Any, state: Any, episode_start: Any) -> Any:
        if self._normalise is not None:
            observation = self._normalise(observation)
        return self._model.predict(observation, state, episode_start, deterministic=True)


def _load_model(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            settings = json.loads(archive.read("data"))
        known = [home for setting, home in _ALGORITHM_BY_SETTING.items() if setting in settings]
        package, name = known[0] if known else ("stable_baselines3", "PPO")
        algorithm = getattr(importlib.import_module(package), name)
        return algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    except ModuleNotFoundError as error:
        raise ValueError(
            f"it needs the module {error.name}; install that, or run from the folder that holds it"
        ) from None
    except Exception as error:
        raise ValueError(
            "not a model of PPO, A2C, SAC, TD3, DDPG, DQN, RecurrentPPO, TQC or TRPO "
            f"({type(error).__name__}: {error})"
        ) from None


def _load_normalisation(path: Path) -> Any:
    try:
        return pickle.loads(path.read_bytes()).normalize_obs
    except Exception as error:
        raise ValueError(f"{path} is no saved VecNormalize ({type(error).__name__}: {error})") from None


def _is_known_as_normalised(model: Any) -> bool:
    """An on-policy model saves a raw observation only under VecNormalize. Off-policy ones give no sign."""
    return hasattr(model, "rollout_buffer") and model._last_original_obs is not None
