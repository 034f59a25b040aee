"""Delaying Ctrl-C while numba calls Python code from C.

numba does so to load compiled code, and to build the arrays and named tuples that a compiled function
returns. It does not check those calls for an exception, so a KeyboardInterrupt that is raised inside one is
lost or crashes the process.
"""

import _signal  # type: ignore[import-not-found]  # `signal` without its enums, which cost microseconds
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

_pending: list[FrameType | None] = []  # the frame that each delayed signal interrupted
_program_handler: Callable[..., Any] = _signal.default_int_handler


def _record(number: int, frame: FrameType | None) -> None:
    _pending.append(frame)


def call_uninterrupted(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call `function`, and hand a Ctrl-C that arrives meanwhile to the program's own handler afterwards.

    The end of a nested call hands it over too, so a long compilation stops at its next function.
    """
    global _program_handler
    handler = _signal.getsignal(_signal.SIGINT)
    # Only a handler written in Python can raise, and only in the main thread.
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        return function(*arguments, **keywords)
    if handler is not _record:
        _program_handler = handler
        _pending.clear()
    try:
        _signal.signal(_signal.SIGINT, _record)
        return function(*arguments, **keywords)
    finally:
        _signal.signal(_signal.SIGINT, handler)
        deliver_interrupt()


def deliver_interrupt() -> None:
    """Run the program's handler if a Ctrl-C was delayed. Several count as one, as they do in Python."""
    if _pending and threading.current_thread() is threading.main_thread():
        frame = _pending.pop()
        _pending.clear()
        _program_handler(_signal.SIGINT, frame)
