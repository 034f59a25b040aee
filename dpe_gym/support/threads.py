"""Keeping numerical libraries to one thread, and sharing a batch of envs among threads of our own."""

import contextlib
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import ThreadpoolController

# A task is timed, and sets process-wide seeds and thread counts, so a Dask worker's threads take turns.
_TURN = threading.RLock()


@functools.lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Results and times then do not depend on where a task runs."""
    with _TURN, contextlib.ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(_thread_pools(len(sys.modules)).limit(limits=1))
        yield


MAX_THREADS = 256


def shares_of(count: int, threads: int) -> list[tuple[int, int]]:
    """The first and the end row of each thread's share of `count` rows. None is empty."""
    threads = min(threads, count)
    return list(itertools.pairwise(count * part // threads for part in range(threads + 1)))


def in_parallel(calls: Sequence[Callable[..., bool]], *arguments: Any) -> bool:
    """Make all calls at once, one of them in this thread. True if each returns True."""
    if len(calls) == 1:
        return calls[0](*arguments)
    futures = [_pool(os.getpid()).submit(call, *arguments) for call in calls[1:]]
    try:
        succeeded = calls[0](*arguments)
    finally:
        # Also after Ctrl-C, as the other threads are writing to the env.
        others = [future.result() for future in futures]
    return succeeded and all(others)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not survive a fork. It starts them as they are needed."""
    return ThreadPoolExecutor(MAX_THREADS, "dpe-gym")
