"""How hot loops are compiled: cached on disk, and with IEEE division, so that x / 0 is inf and no error."""

import contextlib
from collections.abc import Iterator

from numba import njit

_OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"contract"}}

compiled = njit(**_OPTIONS)
# Rounds as NumPy does, with no fused multiply-add.
unfused = njit(**_OPTIONS | {"fastmath": False})

# For code that allocates nothing. Counting references to its arrays would cost more than its arithmetic.
lean = njit(**_OPTIONS, _nrt=False)
inlined = njit(**_OPTIONS, _nrt=False, forceinline=True)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C can reach Python code that numba itself calls, and then comes out wrapped in SystemErrors."""
    try:
        yield
    except SystemError as error:
        cause = error.__cause__
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
