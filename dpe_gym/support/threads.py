"""Keeping numerical libraries to one thread, and sharing a batch of envs among threads of our own."""

import contextlib
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from queue import SimpleQueue
from typing import Any

from threadpoolctl import ThreadpoolController

from dpe_gym.support.interrupts import call_uninterrupted

MAX_THREADS = 256
# A task is timed, and sets process-wide seeds and thread counts, so a Dask worker's threads take turns.
_TURN = threading.RLock()


@functools.lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch and the BLAS libraries to one thread, so that results do not depend on the machine."""
    with _TURN, contextlib.ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(_thread_pools(len(sys.modules)).limit(limits=1))
        yield


def shares_of(count: int, threads: int) -> tuple[tuple[int, int], ...]:
    """The first and the end row of each thread's share of `count` rows. None is empty."""
    threads = min(threads, count)
    return tuple(itertools.pairwise(count * part // threads for part in range(threads + 1)))


def together(calls: Sequence[Callable[..., bool]]) -> Callable[..., bool]:
    """A function that makes all calls at once with its arguments, and returns True if each of them does."""
    if len(calls) == 1:
        return calls[0]
    # Ctrl-C waits until no thread writes to the envs any more.
    return functools.partial(call_uninterrupted, _in_parallel, calls)


def _in_parallel(calls: Sequence[Callable[..., bool]], *arguments: Any) -> bool:
    outcomes: SimpleQueue[bool | Exception] = SimpleQueue()
    idle = _idle_workers(os.getpid())
    workers = [_take_worker(idle) for _ in calls[1:]]
    for jobs, call in zip(workers, calls[1:], strict=True):
        jobs.put((call, arguments, outcomes))
    _run(calls[0], arguments, outcomes)
    finished = [outcomes.get() for _ in calls]
    idle += workers
    for outcome in finished:
        if isinstance(outcome, Exception):
            raise outcome
    return all(finished)


@functools.cache
def _idle_workers(process: int) -> list[SimpleQueue]:
    """The job queue of each waiting thread. Each process has its own, as threads do not survive a fork."""
    return []


def _take_worker(idle: list[SimpleQueue]) -> SimpleQueue:
    """An idle thread's job queue, or a new one's. ThreadPoolExecutor stops when the main thread returns."""
    with contextlib.suppress(IndexError):
        return idle.pop()
    jobs: SimpleQueue = SimpleQueue()
    threading.Thread(target=_work, args=[jobs], name="dpe-gym", daemon=True).start()
    return jobs


def _work(jobs: SimpleQueue) -> None:
    while True:
        _run(*jobs.get())


def _run(call: Callable[..., bool], arguments: tuple[Any, ...], outcomes: SimpleQueue) -> None:
    try:
        outcomes.put(call(*arguments))
    except Exception as error:
        outcomes.put(error)
