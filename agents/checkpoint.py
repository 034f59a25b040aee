"""What a training run needs to resume. It is one safetensors file, so that it is written atomically."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from agents.learner import Learner
from agents.saving import read_tensors
from dpe_gym.support import files

CHECKPOINT = "checkpoint.safetensors"


@dataclasses.dataclass
class Checkpoint:
    run: dict[str, Any]  # algo, scenario, seed and settings
    history: list[dict[str, float]]  # a row for each validation
    best: dict[str, Tensor]  # the weights with the best validation score
    state: dict[str, Tensor]  # the latest state of training, from `learner_state`

    def write(self, folder: Path) -> None:
        text = json.dumps({"format": files.FORMAT, "run": self.run, "history": self.history}).encode()
        tensors = {"json": torch.frombuffer(bytearray(text), dtype=torch.uint8)}
        tensors |= _with_prefix("best", self.best) | _with_prefix("state", self.state)
        files.write_atomically(folder / CHECKPOINT, safetensors.torch.save(tensors))

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint":
        path = folder / CHECKPOINT
        if not path.is_file():
            raise ValueError(f"{folder}: there is no {CHECKPOINT} to resume from")
        tensors = read_tensors(path)
        with files.located(path):
            if "json" not in tensors:
                raise ValueError("not a checkpoint of dpe train")
            document = files.without_format(json.loads(tensors["json"].numpy().tobytes()))
        return cls(
            document["run"],
            document["history"],
            _select_prefix("best", tensors),
            _select_prefix("state", tensors),
        )


def learner_state(learner: Learner) -> dict[str, Tensor]:
    """The replay buffer, weights and optimiser state, under flat names. `restore` is the inverse."""
    state = _with_prefix("memory", learner.memory())
    for name, module in learner.modules.items():
        state |= _with_prefix(f"module/{name}", module.state_dict())
    for name, optimizer in learner.optimizers.items():
        for index, moments in optimizer.state_dict()["state"].items():
            state |= _with_prefix(f"optimizer/{name}/{index}", moments)
    return state


def restore(learner: Learner, state: dict[str, Tensor]) -> None:
    learner.restore_memory(_select_prefix("memory", state))
    for name, module in learner.modules.items():
        module.load_state_dict(_select_prefix(f"module/{name}", state))
    for name, optimizer in learner.optimizers.items():
        saved = _select_prefix(f"optimizer/{name}", state)
        indices = {key.partition("/")[0] for key in saved}
        moments = {int(index): _select_prefix(index, saved) for index in indices}
        optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})


def _with_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}/{name}": value for name, value in tensors.items()}


def _select_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    start = f"{prefix}/"
    return {
        name.removeprefix(start): value.clone() for name, value in tensors.items() if name.startswith(start)
    }
