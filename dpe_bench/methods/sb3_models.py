"""Models that Stable-Baselines3 saved, and the VecNormalize files that belong to them."""

import copy
import importlib
import inspect
import json
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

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
    """The zip and its VecNormalize file, from "model.zip", "model.zip@stats.pkl" or "model.zip@none"."""
    stem, stated, choice = text.partition(".zip@")
    model = Path(f"{stem}.zip" if stated else text)
    if not model.is_file():
        raise ValueError("no such file")
    if not stated:
        return model, _find_normalisation(model)
    return model, None if choice == "none" else Path(choice)


def _find_normalisation(model: Path) -> Path | None:
    """Look for the model's VecNormalize file under the names that SB3's callback and RL Zoo give it."""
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
        if _may_be_normalisation(folder / name):
            return folder / name
    # RL Zoo keeps one file for the best model and all checkpoints, in a folder named after the env.
    in_env_folders = sorted(folder.glob("*-v[0-9]*/vecnormalize.pkl"))
    if len(in_env_folders) > 1:
        choices = " or ".join(f"{model}@{path}" for path in in_env_folders)
        raise ValueError(f"several VecNormalize files could be its own; write {choices}")
    if in_env_folders:
        return in_env_folders[0]
    pickles = [*folder.glob("*.pkl"), *folder.glob("*/vec*normalize*.pkl")]
    if others := sorted(filter(_may_be_normalisation, pickles)):
        warnings.warn(
            f"{model} is run without normalisation; to use {others[0].name}, write {model}@{others[0]}",
            stacklevel=2,
        )
    return None


def _may_be_normalisation(path: Path) -> bool:
    """Whether the file exists and is no replay buffer, which is told without unpickling it."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"buffer_size" not in file.read(512)


class SavedModel:
    """An SB3 zip with its VecNormalize file. Loading runs any code in them, and may import from `directory`.

    Attributes:
        normaliser: its VecNormalize, if it has one that changes observations.
        last_observations: (envs, entries), as the model got them at the end of training. None if untrained.
        n_frames: how many observations it reads at once, as under VecFrameStack.
    """

    def __init__(self, path: Path, normalisation: Path | None, directory: str) -> None:
        with importing_from(directory):
            self._model = _load_model(path)
            self.normaliser: Any = None if normalisation is None else _load_normaliser(normalisation)
        self.observation_space, self.action_space = self._model.observation_space, self._model.action_space
        self.last_observations, self.n_frames = self._model._last_obs, 1
        self.gamma = self._model.gamma
        self.takes_masks = "action_masks" in inspect.signature(self._model.predict).parameters

    def with_frames(self, n_frames: int) -> "SavedModel":
        """A copy that takes single observations, and stacks the last `n_frames` itself."""
        stacking, whole = copy.copy(self), self.observation_space
        stacking.n_frames = n_frames
        stacking.observation_space = spaces.Box(whole.low[::n_frames], whole.high[::n_frames])
        return stacking

    def for_device(self, user: int) -> "SavedModel":
        """Devices share it, because all its memory is in the `state` that `predict` returns."""
        return self

    def predict(self, observation: Any, state: Any, episode_start: Any, action_masks: Any = None) -> Any:
        """As SB3's. The frame stack is part of `state`, so that users who share a model have their own."""
        stack, memory = state or (np.zeros(self.n_frames * len(observation), np.float32), None)
        # The size of its statistics tells whether VecNormalize was inside or outside VecFrameStack.
        is_inside = self.normaliser and self.normaliser.obs_rms.mean.shape == observation.shape
        if is_inside:
            observation = self.normaliser.normalize_obs(observation)
        seen = stack = np.concatenate([stack[len(observation) :], observation])
        if self.normaliser and not is_inside:
            seen = self.normaliser.normalize_obs(stack)
        masks = {"action_masks": action_masks} if self.takes_masks else {}
        action, memory = self._model.predict(seen, memory, episode_start, deterministic=True, **masks)
        return action, (stack, memory)


def _load_model(path: Path) -> Any:
    import torch  # slow to import, and a benchmark of solvers has no use for it

    try:
        with zipfile.ZipFile(path) as archive:
            settings = json.loads(archive.read("data"))
        known = [home for setting, home in _ALGORITHM_BY_SETTING.items() if setting in settings]
        if "Maskable" in str([settings.get("policy_class"), settings.get("rollout_buffer_class")]):
            known = [("sb3_contrib", "MaskablePPO")]
        package, name = known[0] if known else ("stable_baselines3", "PPO")
        algorithm = getattr(importlib.import_module(package), name)
        no_replay: dict[str, Any] = dict(buffer_size=1, replay_buffer_class=None, replay_buffer_kwargs={})
        # With a seed, SB3 reseeds every global generator. Its first weights are drawn from torch's.
        with torch.random.fork_rng(devices=[]):
            return algorithm.load(path, device="cpu", custom_objects=no_replay | {"seed": None})
    except ModuleNotFoundError as error:
        raise ValueError(
            f"it needs the module {error.name}; install that, or run from the folder that holds it"
        ) from None
    except Exception as error:
        raise ValueError(
            "not a model of PPO, A2C, SAC, TD3, DDPG, DQN, MaskablePPO, RecurrentPPO, TQC or TRPO "
            f"({type(error).__name__}: {error})"
        ) from None


def _load_normaliser(path: Path) -> Any:
    try:
        normaliser = pickle.loads(path.read_bytes())
        return normaliser if normaliser.norm_obs else None
    except Exception as error:
        raise ValueError(f"{path} is no saved VecNormalize ({type(error).__name__}: {error})") from None
