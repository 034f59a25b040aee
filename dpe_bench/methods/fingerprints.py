"""Short hashes that change when a method does, so that a run carries on only with the same one."""

import io
import sys
import uuid
from pathlib import Path
from typing import Any

import cloudpickle

from dpe_gym.model.record import Record, portable_digest
from dpe_gym.support import files


def of_files(*paths: Path | None) -> str:
    return files.digest(*(files.read_bytes(path, 2**34) for path in paths if path))[:16]


def of_object(policy: Any) -> str:
    content = io.BytesIO()
    try:
        _ContentPickler(content).dump(policy)
    except Exception:
        # Nothing shows that this is the object of an earlier run, so it counts as a new one.
        return uuid.uuid4().hex[:16]
    return files.digest(content.getvalue())[:16]


class _ContentPickler(cloudpickle.Pickler):
    """Writes what an object is, for hashing only: torch's own pickles hold memory addresses."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Record):
            return repr, (portable_digest(value),)
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor):
            return repr, (value.detach().cpu().double().numpy(),)
        if torch and isinstance(value, torch.nn.Module):
            return repr, ((repr(value), dict(value.state_dict())),)
        if hasattr(type(value), "get_parameters") and hasattr(value, "policy"):
            return repr, (value.policy,)
        return super().reducer_override(value)
