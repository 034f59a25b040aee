"""A Gantt chart of a played workload: each server's units over time, the devices, the cloud and the drops."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from dpe_gym.envs.common.rendering import new_figure
from dpe_gym.model.dispatching import WorkloadEvaluation, evaluate_workload
from dpe_gym.model.workload import Workload
from dpe_gym.support.checks import Floats

_MAX_LABELS = 20
_GAP = 0.1  # between two servers, as a share of a server's height


def schedule_figure(workload: Workload, actions: ArrayLike) -> Figure:
    """Each server's units over time, coloured by class, with the devices and the drops."""
    figure = new_figure()
    draw_schedule(figure, workload, actions)
    return figure


def draw_schedule(figure: Figure, workload: Workload, actions: ArrayLike) -> None:
    """`actions` may stop short of the last task. The later tasks are then not shown."""
    n_played = np.size(actions)
    rejections = np.full(max(workload.n_tasks - n_played, 0), workload.n_actions - 1)
    result = evaluate_workload(workload, np.append(actions, rejections))
    task_class, names = workload.classes()
    palette = colormaps["tab10"](np.arange(len(names)) % 10)
    # These tasks hold nothing, so each is a mark at its arrival.
    marked = {"cloud": result.in_cloud} if workload.cloud_bps else {}
    marked["dropped"] = result.dropped

    figure.clear()
    layout = {"left": 0.12, "right": 0.98, "top": 0.88, "bottom": 0.09, "hspace": 0.08}
    heights = [8, 2] + [1] * len(marked)
    servers, devices, *strips = figure.subplots(
        len(heights), sharex=True, height_ratios=heights, gridspec_kw=layout
    )
    _draw_servers(servers, workload, result, palette[task_class])
    on_device = np.flatnonzero(result.on_device)
    _draw_bars(devices, result, on_device, workload.user[on_device], 1.0, palette[task_class])
    devices.set(ylim=(workload.n_users, 0), yticks=[workload.n_users / 2], yticklabels=["devices"])
    for strip, (label, is_marked) in zip(strips, marked.items(), strict=True):
        tasks = np.flatnonzero(is_marked[:n_played])
        classes = task_class[tasks]
        strip.scatter(workload.arrival_s[tasks], classes, s=30, c=palette[classes], marker="|", lw=0.8)
        strip.set(ylim=(len(names) - 0.3, -0.7), yticks=[(len(names) - 1) / 2], yticklabels=[label])
    end_s = max(workload.duration_s, np.max(result.start_s + result.hold_s, initial=0))
    strips[-1].set(xlim=(0, end_s), xlabel="time (s)")
    for axes in (servers, devices, *strips):
        axes.tick_params(axis="y", length=0)
        if 0 < n_played < workload.n_tasks:
            axes.axvline(workload.arrival_s[n_played - 1], color="black", linewidth=0.8)

    patches = [Patch(color=colour, label=_plain(name)) for name, colour in zip(names, palette, strict=True)]
    if patches:
        servers.legend(
            handles=patches[:10],
            loc="lower center",
            bbox_to_anchor=(0.5, 0.99),
            ncols=5,
            frameon=False,
            fontsize="small",
        )
    if result.cost is None:
        outcome = f"DPE {result.reward[:n_played].sum():,.1f}"
    else:
        outcome = f"mean cost {result.cost[:n_played].sum() / max(n_played, 1):.4g}"
    figure.suptitle(f"{n_played:,} tasks, {result.dropped[:n_played].sum():,} dropped:  {outcome}", y=0.985)


def _draw_servers(axes: Axes, workload: Workload, result: WorkloadEvaluation, colours: Floats) -> None:
    """A row for each unit. The queues keep no unit's identity, so the tasks are laid on them again here."""
    server, n_units = workload.action_server[result.actions], workload.server_units
    free_s = np.zeros((workload.n_servers, n_units))
    tasks, tops, height = [], [], (1 - _GAP) / n_units
    for task in np.flatnonzero(~result.dropped & (server >= 0)):
        unit_free_s = free_s[server[task]]
        units = np.argsort(unit_free_s, kind="stable")[: workload.action_units[result.actions[task]]]
        unit_free_s[units] = result.start_s[task] + result.hold_s[task]
        tasks += [task] * len(units)
        tops += list(server[task] + _GAP / 2 + units * height)
    _draw_bars(axes, result, np.array(tasks, int), np.array(tops), height, colours)
    shown = np.arange(0, workload.n_servers, -(-workload.n_servers // _MAX_LABELS))
    names = workload.server_names or [f"server {index}" for index in range(workload.n_servers)]
    axes.set_yticks(shown + 0.5, [_plain(names[index][:14]) for index in shown])
    axes.set_ylim(workload.n_servers, 0)
    axes.hlines(
        range(1, workload.n_servers), 0, 1, "0.6", linewidth=0.5, transform=axes.get_yaxis_transform()
    )


def _draw_bars(
    axes: Axes, result: WorkloadEvaluation, tasks: np.ndarray, top: np.ndarray, height: float, colours: Floats
) -> None:
    start_s, end_s = result.start_s[tasks], (result.start_s + result.hold_s)[tasks]
    corners = np.array([[start_s, top], [end_s, top], [end_s, top + height], [start_s, top + height]])
    # Outlines would cover bars that are only a pixel or two high.
    outline = 0.3 if len(tasks) < 3_000 else 0.0
    bars = PolyCollection(list(corners.transpose(2, 0, 1)), facecolors=colours[tasks], ec="white", lw=outline)
    axes.add_collection(bars)


def _plain(name: str) -> str:
    """Not to be read as a formula."""
    return name.replace("$", r"\$")
