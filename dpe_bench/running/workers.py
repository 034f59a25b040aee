"""Running jobs in this process, in worker processes, or on a Dask cluster."""

import importlib
import itertools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cloudpickle
import joblib

from dpe_gym.support import checks


class WorkerLost(RuntimeError):
    def __init__(self) -> None:
        super().__init__("a worker died; finished results are saved, so run the same command to carry on")


def check_workers(jobs: int, dask: str | None) -> None:
    if jobs != -1:
        checks.integer("jobs (or -1 for every core)", jobs)
    if dask is not None and jobs != 1:
        raise ValueError(f"jobs is {jobs} and dask is {dask!r}; give one of them")


def run_jobs(
    function: Callable[[Any], Any], items: Iterable[Any], jobs: int, dask: str | None, own_code: str = ""
) -> Iterator[Any]:
    """`function(item)` for each item, in the order they finish. Items are drawn only as they are needed.

    `own_code` is a digest of the user's functions in the items. joblib keeps its workers until that changes.
    """
    if dask is not None:
        yield from _run_on_cluster(function, iter(items), dask)
    elif jobs == 1:
        yield from map(function, items)
    else:
        loaded = [name for name in ("agents.saving", "cvxpy") if name in sys.modules]
        with joblib.parallel_config(
            "loky", inner_max_num_threads=1, initializer=_import, initargs=(loaded, own_code)
        ):
            parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        # Compiling can still look like a leak to joblib, which then replaces the worker and loses no job.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        try:
            yield from parallel(joblib.delayed(_run_packed)(_packed(function, item)) for item in items)
        except BrokenProcessPool:
            raise WorkerLost from None


def _packed(function: Callable[..., Any], item: Any) -> bytes:
    """Pickle a job here, because joblib and Dask take a job that they cannot unpickle for a broken worker."""
    try:
        return cloudpickle.dumps((function, item))
    except Exception as error:
        raise ValueError(
            f"a job cannot be sent to the workers ({checks.cause_of(error)}); use jobs=1"
        ) from None


def _run_packed(job: bytes) -> Any:
    try:
        function, item = cloudpickle.loads(job)
    except Exception as error:
        raise ValueError(
            f"a worker cannot load its job ({checks.cause_of(error)}); "
            "workers need the same dpe-gym and modules"
        ) from None
    return function(item)


def _import(modules: list[str], own_code: str) -> None:
    """Import large modules before a worker's first job, or joblib takes their memory for a leak."""
    for name in modules:
        importlib.import_module(name)


def _run_on_cluster(function: Callable[..., Any], items: Iterator[Any], address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise ValueError(
            'dask needs the extra of that name: run pip install ".[dask]" in the checkout'
        ) from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"dask is {address!r}, where no scheduler answers ({error})") from None
    with client:
        if not client.nthreads():  # those of a batch system can take long to start
            advice = f"To start one: dask worker {address} --nthreads 1"
            print(
                f"The scheduler at {address} has no workers yet; waiting for one. {advice}", file=sys.stderr
            )
        running = distributed.as_completed(loop=client.loop)

        def top_up() -> None:
            wanted = 4 * sum(client.nthreads().values()) + 4
            for item in itertools.islice(items, max(wanted - running.count(), 0)):
                running.add(client.submit(_run_packed, _packed(function, item), pure=False))

        top_up()
        for batch in running.batches():
            top_up()
            try:
                yield from (future.result() for future in batch)
            except distributed.KilledWorker:
                raise WorkerLost from None
