"""`dpe train`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from dpe_bench.cli.flags import (
    SCENARIO_HELP,
    Overwrite,
    count,
    default_preset,
    given,
    pairs,
    scenario_from,
    with_scenario_flags,
)
from dpe_gym.support.shared_names import require_ours


@with_scenario_flags
def train(
    fields: dict[str, Any],
    algo: Annotated[str | None, Option(help="ppo (the default), sac, td3, gnn, gnn_mobile or ippo.")] = None,
    scenario: Annotated[
        str | None,
        Option(
            help=f"{SCENARIO_HELP} By default paper; commute for ippo; "
            "random networks for gnn and gnn_mobile."
        ),
    ] = None,
    steps: Annotated[
        int | None, count(help_text="Instances or slots to train on; by default the tuned number.")
    ] = None,
    seed: Annotated[int | None, Option(help="0 by default.")] = None,
    out: Annotated[Path | None, Option(help="The run folder; by default runs/ALGO.")] = None,
    settings: Annotated[Path | None, Option(help="A TOML file that overrides the tuned settings.")] = None,
    single: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Override one setting.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint in --out.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Train an agent."""
    require_ours("agents")
    import agents  # loads torch
    from agents.saving import read_description
    from agents.settings import check_names

    out = out or Path("runs", algo or "ppo")
    overrides = pairs("--set", single) | given(steps=steps)
    check_names(overrides)
    if scenario is None and fields:
        scenario = "commute" if algo in ("gnn_mobile", "ippo") else default_preset(fields)
    agents.train(
        algo,
        None if scenario is None else scenario_from(scenario, fields),
        out=out,
        seed=seed,
        settings_file=settings,
        resume=resume,
        overwrite=overwrite,
        **overrides,
    )
    saved = read_description(out)
    print(f"Best validation score {saved['validation_score']:.4f}, at step {saved['best_at_step']:,}.")
    print(f"Saved in {out}")
