"""The benchmark: every method on the same test instances."""

import contextlib
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from dpe_bench.methods.entrants import Entrant
from dpe_bench.methods.lineup import Methods, default_methods, resolve
from dpe_bench.reports.results import COLUMNS, OUTPUTS, TABLE, Results, write_results
from dpe_bench.reports.statistics import summarise
from dpe_bench.running.journal import Journal, open_journal
from dpe_bench.running.suites import suite
from dpe_bench.running.trials import run_trial
from dpe_bench.running.workers import check_workers, run_tasks
from dpe_gym import Instance, Scenario, load_scenario
from dpe_gym.envs.observations import data_scale_bits
from dpe_gym.model import record
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.support import files
from dpe_gym.support.files import PathLike
from dpe_gym.support.progress import progress_bar
from dpe_gym.support.versions import versions
from solvers.methods import check_size, within_limits


def benchmark(
    methods: Methods | None = None,
    scenario: Scenario | PathLike = "paper",
    *,
    instances: int | None = None,
    out: PathLike | None = None,
    jobs: int = 1,
    dask: str | None = None,
    daur: bool = True,
    trust_pickle: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Results:
    """Run the methods on a scenario's test instances, and compare them with the optimum and with DAUR.

    Args:
        methods: a list, or a dict from labels to a method or to a list of its training seeds. A method is a
            solver's or shipped agent's name, a run folder, "module:function", an SB3 zip, a function from
            observation to action, or an object with `predict` or `allocate`. By default, all that ship.
        instances: how many of the test instances; see `suite`.
        out: a folder for the results. A run with the same settings that is already there carries on.
        jobs: worker processes; -1 for one on each core. Python objects always run in this process.
        dask: the address of a Dask scheduler, in place of `jobs`.
        daur: False leaves out the ratios to DAUR, and the time that they take, unless it is in `methods`.
        trust_pickle: allow SB3 zips.
        overwrite: replace a run that is already in `out`.
        progress: show a progress bar on standard error.
    """
    check_workers(jobs, dask)
    scenario = load_scenario(scenario)
    size, tests = (scenario.n_users, scenario.n_servers), suite(scenario, instances)
    check_size("optimal", *size)
    groups = resolve(default_methods(scenario) if methods is None else methods, scenario, trust_pickle)
    listed = {entrant.name: entrant for members in groups.values() for entrant in members}
    references = (
        ["optimal", "daur"] if (daur and within_limits("daur", *size)) or "daur" in listed else ["optimal"]
    )
    everyone = listed | {name: Entrant(name, "solver", name) for name in references}
    settings = {
        "command": "bench",
        "scenario": scenario.name,
        "scenario_content": record.digest(scenario)[:16],
        "instances": len(tests),
        "references": references,
        "methods": {
            label: {one.name: one.fingerprint or one.source for one in group}
            for label, group in groups.items()
        },
    }
    folder = None if out is None else Path(out)
    with open_journal(folder, settings, OUTPUTS, overwrite) as journal:
        reused = len(journal.results)

        def row(key: str) -> dict[str, Any]:
            index, name = json.loads(key)
            return {"scenario": scenario.name, "instance": index, "method": name, **journal.results[key]}

        with _live_table(
            folder, lambda key: row(key) if json.loads(key)[1] in listed else None, journal
        ) as show:
            total = len(tests) * len(everyone)
            with progress_bar(scenario.name, total, reused, visible=progress) as bar:
                for key, result in _run(everyone, tests, scenario, set(journal.results), jobs, dask):
                    journal.add(key, result)
                    show(key)
                    bar.advance()

        rows = {name: [row(_key(index, name)) for index in range(len(tests))] for name in everyone}
        summary = {
            "settings": settings,
            "seeds": {"first_instance": TEST_SEED, "solvers": 0},
            "versions": versions(),
        }
        summary |= {"reused_results": reused, **summarise(groups, rows), "scenario": scenario.to_dict()}
        results = Results(
            summary, [rows[name][index] for index in range(len(tests)) for name in listed], rows
        )
        if folder is not None:
            write_results(results, folder)
    return results


def _key(index: int, name: str) -> str:
    return json.dumps([index, name])


def _run(
    everyone: dict[str, Entrant],
    tests: Sequence[Instance],
    scenario: Scenario,
    done: set[str],
    jobs: int,
    dask: str | None,
) -> Iterator[tuple[str, dict[str, Any]]]:
    scale_bits = data_scale_bits(scenario)

    def tasks(in_memory: bool) -> Iterator[tuple[Any, ...]]:
        own = [entrant for entrant in everyone.values() if (entrant.kind == "object") == in_memory]
        for index in range(len(tests)):
            if missing := [entrant for entrant in own if _key(index, entrant.name) not in done]:
                instance = tests[index]
                yield from ((_key(index, one.name), one, instance, scale_bits, index) for one in missing)

    return itertools.chain(
        run_tasks(run_trial, tasks(True), 1, None), run_tasks(run_trial, tasks(False), jobs, dask)
    )


@contextlib.contextmanager
def _live_table(
    folder: Path | None, row: Callable[[str], dict[str, Any] | None], journal: Journal
) -> Iterator[Callable[[str], object]]:
    """results.csv grows during the run. It starts from the journal, in case a kill cut a row short."""
    if folder is None:
        yield lambda key: None
        return

    def line(key: str) -> str:
        found = row(key)
        return files.csv_text([[found[column] for column in COLUMNS]]) if found else ""

    files.write_atomically(folder / TABLE, files.csv_text([COLUMNS]) + "".join(map(line, journal.results)))
    with (folder / TABLE).open("ab", buffering=0) as file:
        yield lambda key: file.write(line(key).encode())
