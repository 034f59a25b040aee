"""`dpe train`."""

import collections
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from dpe_bench.cli import flags
from dpe_bench.methods.agent_table import agent_table
from dpe_gym.support.shared_names import require_ours

_TABLE = agent_table()
_ALGO_HELP = f"One of {', '.join(_TABLE.algorithms())}; by default {_TABLE.DEFAULT_ALGO}."


def _scenario_help() -> str:
    by_default = collections.defaultdict(list)
    for algo in _TABLE.algorithms():
        by_default[_TABLE.AGENTS[algo].default_scenario or "random networks"].append(algo)
    defaults = [f"{scenario} for {', '.join(algos)}" for scenario, algos in by_default.items()]
    return f"{flags.SCENARIO_HELP} By default {'; '.join(defaults)}."


@flags.with_scenario_flags
def train(
    fields: dict[str, Any],
    algo: Annotated[str | None, Option(help=_ALGO_HELP)] = None,
    scenario: Annotated[str | None, Option(help=_scenario_help())] = None,
    steps: Annotated[
        int | None,
        flags.count(help_text="Instances, slots or tasks to train on; by default the tuned number."),
    ] = None,
    seed: Annotated[int | None, Option(help="0 by default.")] = None,
    start_from: Annotated[
        str | None,
        Option("--from", help="Fine-tune gnn, gnn_mobile, gnn_tasks or a run of one of them on --scenario."),
    ] = None,
    out: Annotated[Path | None, Option(help="The run folder; by default runs/ALGO.")] = None,
    settings: Annotated[Path | None, Option(help="A TOML file that overrides the tuned settings.")] = None,
    single: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Override one setting.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint in --out.")] = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Train an agent."""
    require_ours("agents")
    import agents  # loads torch
    from agents.saving import read_description
    from agents.settings import check_names

    if algo is None and start_from in _TABLE.algorithms():
        algo = start_from
    out = out or Path("runs", algo or ("fine-tuned" if start_from else _TABLE.DEFAULT_ALGO))
    overrides = flags.pairs("--set", single) | flags.without_none(steps=steps)
    check_names(overrides)
    if scenario is None and fields:
        scenario = _preset_to_change(algo, fields)
    agents.train(
        algo,
        None if scenario is None else flags.scenario_from(scenario, fields),
        out=out,
        seed=seed,
        start_from=start_from,
        settings_file=settings,
        resume=resume,
        overwrite=overwrite,
        **overrides,
    )
    saved = read_description(out)
    print(f"Best validation score {saved['validation_score']:.4f}, at step {saved['best_at_step']:,}.")
    print(f"Saved in {out}")


def _preset_to_change(algo: str | None, fields: dict[str, Any]) -> str:
    """An agent of one problem starts from that problem's preset. For the others, the flags tell."""
    row = agent_table().AGENTS.get(algo)
    if row is None or len(row.training) != 1:
        return flags.default_preset(fields)
    (problem,) = row.training
    return problem.preset
