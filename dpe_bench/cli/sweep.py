"""`dpe sweep`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from dpe_bench import sweeping
from dpe_bench.cli import flags
from dpe_bench.cli.console import stop, unused_folder
from dpe_bench.running.sweep_points import is_number, unit_of

# A comma outside square brackets, as a value may itself be a list.
_SEPARATOR = re.compile(r",(?![^\[]*\])")


@flags.with_scenario_flags
def sweep(
    fields: dict[str, Any],
    vary: Annotated[
        list[str],
        Option(
            metavar="FIELD=A,B,...",
            help="Such as n_users=10,20,30 or bandwidth_hz=1MHz,5MHz. "
            "A second --vary is paired with the first, value by value.",
        ),
    ],
    scenario: Annotated[str | None, Option(help=f"{flags.SCENARIO_HELP} {flags.DEFAULT_HELP}")] = None,
    methods: flags.MethodList = None,
    instances: flags.TestCount = None,
    out: flags.Out = None,
    jobs: flags.Jobs = 1,
    dask: flags.Dask = None,
    daur: flags.Daur = False,
    tuned: flags.Tuned = None,
    fresh: flags.Fresh = False,
    trust_pickle: flags.TrustPickle = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Vary a field, and plot each measure against it with a curve for each method."""
    varied: dict[str, list[Any]] = {}
    for field, values in map(_field_and_values, vary):
        if field in varied or field in fields:
            raise ValueError(f"{field} is varied and also set, or varied twice; give it once")
        varied[field] = values
    scenario = scenario or flags.default_preset(fields | varied)
    source = flags.scenario_from(scenario, fields)
    out = out or unused_folder(Path("results", f"{Path(scenario).stem}-{next(iter(varied))}"))
    found = sweeping.sweep(
        methods,
        source,
        vary=varied,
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
    found.show()
    if reused := sum(results.summary["reused_results"] for results in found.results.values()):
        print(f"{reused} results were already in {out}; --overwrite computes them again.")
    print(f"Figures: {out / 'report.html'}")
    errors: dict[str, list[str | None]] = {}
    for results in found.results.values():
        for label, method in results.summary["methods"].items():
            errors.setdefault(label, []).append(method["error"])
    if failed := [label for label, own in errors.items() if all(own)]:
        stop(f"{', '.join(failed)} failed on every test; the notes say why", 1)


def _field_and_values(text: str) -> tuple[str, list[Any]]:
    field, equals, listed = (part.strip() for part in text.partition("="))
    texts = [one.strip() for one in _SEPARATOR.split(listed)]
    if not equals or not all(texts):
        raise ValueError(f"--vary is {text!r}; it must be FIELD=A,B,... such as n_users=10,20,30")
    values = [flags.value_of(one) for one in texts]
    has_units = unit_of(field) and any(isinstance(value, str) and value[-1:].isalpha() for value in values)
    if has_units and (bare := [value for value in values if is_number(value) and value != 0]):
        raise ValueError(
            f"--vary is {text!r}, in which {bare[0]} has no unit; give one to every value or to none"
        )
    return field, values
