"""`dpe bench`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from dpe_bench.benchmarking import benchmark
from dpe_bench.cli import flags
from dpe_bench.cli.console import stop, unused_folder


@flags.with_scenario_flags
def bench(
    fields: dict[str, Any],
    scenario: Annotated[str | None, Option(help=f"{flags.SCENARIO_HELP} {flags.DEFAULT_HELP}")] = None,
    methods: flags.MethodList = None,
    tests: Annotated[Path | None, Option(help="A folder of your own tests, as JSON files.")] = None,
    instances: flags.TestCount = None,
    out: flags.Out = None,
    jobs: flags.Jobs = 1,
    dask: flags.Dask = None,
    daur: flags.Daur = True,
    tuned: flags.Tuned = None,
    fresh: flags.Fresh = False,
    trust_pickle: flags.TrustPickle = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Compare methods on the same test instances, episodes or workloads."""
    if scenario is None and tests is None:
        scenario = flags.default_preset(fields)
    elif scenario is None and fields:
        raise ValueError(
            f"--tests is given, so name the --scenario whose {next(iter(fields))} you are setting"
        )
    source = None if scenario is None else flags.scenario_from(scenario, fields)
    out = out or unused_folder(Path("results", Path(tests or str(scenario)).stem))
    results = benchmark(
        methods,
        source,
        tests=tests,
        instances=instances,
        out=out,
        jobs=jobs,
        dask=dask,
        daur=daur,
        tuned=tuned,
        fresh=fresh,
        trust_pickle=trust_pickle,
        overwrite=overwrite,
    )
    results.show()
    if reused := results.summary["reused_results"]:
        print(f"{reused} results were already in {out}; --overwrite computes them again.")
    print(f"Report: {out / 'report.html'}")
    if failed := [label for label, method in results.summary["methods"].items() if method["error"]]:
        stop(f"{', '.join(failed)} failed on every test; the table says why", 1)
