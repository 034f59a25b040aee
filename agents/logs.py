"""A run's logs: CSV, TensorBoard and the learning curve."""

from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from agents.validation import Validation
from dpe_gym.envs.common.rendering import png
from dpe_gym.support import files

TABLE, CURVE, TENSORBOARD = "progress.csv", "learning_curve.png", "tensorboard"


def write_table(folder: Path, history: list[dict[str, float]]) -> None:
    files.write_atomically(folder / TABLE, files.csv_records(history))


def write_event(writer: SummaryWriter, row: dict[str, float]) -> None:
    for name, value in row.items():
        if name != "steps":
            writer.add_scalar(name, value, row["steps"])
    writer.flush()


def write_curve(
    folder: Path, title: str, history: list[dict[str, float]], validations: list[Validation]
) -> None:
    figure = Figure(figsize=(8, 4.4), dpi=110, layout="constrained")
    axes = figure.add_subplot(xlabel="training steps", ylabel="validation score")
    axes.set_title(title, parse_math=False)
    axes.axhline(1, color="black", linewidth=1, label=validations[0].references.best_label)
    steps, lowest = [row["steps"] for row in history], 1.0
    for index, validation in enumerate(validations):
        scores = [row[f"validation/{validation.name}"] for row in history]
        suffix = f" on {validation.name}" if len(validations) > 1 else ""
        axes.plot(steps, scores, ".-", color=f"C{index}", label=f"agent{suffix}")
        # The untrained agent's score would squash the rest.
        trained_scores = scores[1:] or scores
        lowest = min(lowest, *trained_scores)
        if validation.baseline_score is not None:
            label = f"{validation.references.baseline_label}{suffix}"
            axes.axhline(validation.baseline_score, color=f"C{index}", linestyle="--", label=label)
            lowest = min(lowest, validation.baseline_score)
    margin = 0.08 * (1 - lowest) + 1e-4
    axes.set_ylim(lowest - margin, 1 + margin)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    files.write_atomically(folder / CURVE, png(figure))
