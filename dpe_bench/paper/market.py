"""`python -m dpe_bench.paper.market FILE.png`: the score of `market` against its rounds.

A method with no centre is the paper's first item of future work.
"""

import argparse
from pathlib import Path

import numpy as np

import solvers
from dpe_bench.paper import findings
from dpe_bench.reports.pages import plot_style
from dpe_bench.running.suites import suite
from dpe_gym import Instance
from dpe_gym.envs.common.rendering import png
from dpe_gym.support import files
from dpe_gym.support.checks import Floats
from solvers.cache import solve_cached
from solvers.score import score

_PRESETS = ("paper", "hotspot", "mixed", "city")
_LOSSES = {"no message lost": 0.0, "a tenth of the messages lost": 0.1}


def by_round(instances: list[Instance], message_loss: float) -> tuple[Floats, Floats]:
    """For each round, the score and the mean number of messages for each user."""
    optima = [solve_cached(instance, "optimal") for instance in instances]
    runs = [solvers.solve(instance, "market", message_loss=message_loss).history for instance in instances]
    dpe = np.array([[step.dpe for step in run] for run in runs])
    messages = np.array([[step.messages for step in run] for run in runs])
    optimal_dpe, optimal_server_dpe = np.array([(best.dpe, best.server_dpe) for best in optima]).T
    return score(dpe.T, optimal_dpe, optimal_server_dpe), messages.mean(axis=0) / instances[0].n_users


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Draw the score of market against its rounds.")
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    parser.add_argument("--instances", type=int, help="of each preset; by default its whole test suite")
    chosen = parser.parse_args(arguments)
    with plot_style():
        figure, (*score_panels, message_panel) = findings.panels(3)
        for preset in _PRESETS:
            instances = list(suite(preset, chosen.instances))
            for panel, (title, loss) in zip(score_panels, _LOSSES.items(), strict=True):
                scores, messages = by_round(instances, loss)
                rounds = np.arange(1, len(scores) + 1)
                panel.plot(rounds, scores, label=preset)
                panel.set(title=title, xlabel="round", ylabel="score", ylim=(0.9, 1.003))
                if not loss:
                    message_panel.plot(rounds, messages)
                marks = ", ".join(f"{scores[at - 1]:.4f} after {at}" for at in (10, 30, 100))
                print(f"{preset}, {title}: {marks}; {messages.sum():.0f} messages for each user")
        message_panel.set(title="no message lost", xlabel="round", ylabel="messages for each user", ylim=0)
        findings.add_legend(figure)
        files.write_atomically(chosen.picture, png(figure))


if __name__ == "__main__":
    main()
