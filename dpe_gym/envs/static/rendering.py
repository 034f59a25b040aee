"""A map of servers, users and links, beside each server's load."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from dpe_gym.envs.common import action_encoding
from dpe_gym.model.allocation import Allocation
from dpe_gym.model.formulas import evaluate
from dpe_gym.model.instance import Instance
from dpe_gym.support.checks import Floats, Ints

_MAX_LABELS = 20
_ARROW_S = 30  # a velocity's arrow is as long as the way covered in this time


def draw_last_step(
    figure: Figure,
    instance: Instance,
    last_step: tuple[dict[str, Any], action_encoding.Floats32] | None,
    view: Floats | None = None,
) -> None:
    """Draw an env. `last_step` has the fields that `instance` had before the last action, and that action."""
    if last_step is None:
        draw(figure, instance, None, view)
        return
    earlier_fields, action = last_step
    played = dataclasses.replace(instance, **earlier_fields)
    draw(figure, played, action_encoding.decode(played, action), view)


def draw(
    figure: Figure, instance: Instance, allocation: Allocation | None, view: Floats | None = None
) -> None:
    """Draw the map and the loads. The map covers all sites, and the points (K, 2) of `view`."""
    figure.clear()
    sites, loads = figure.add_axes((0.085, 0.1, 0.55, 0.8)), figure.add_axes((0.73, 0.1, 0.25, 0.8))
    palette = colormaps["tab10" if instance.n_servers <= 10 else "tab20"]
    colours = palette(np.arange(instance.n_servers) % palette.N)
    _draw_sites(sites, instance, allocation, colours)
    if view is not None and instance.user_position_m is not None and instance.server_position_m is not None:
        sites.update_datalim(view)
    _draw_loads(loads, instance, allocation)
    title = f"{instance.n_users} users, {instance.n_servers} servers"
    if instance.host is not None:
        title += f", {_migrating(instance, allocation).sum()} migrating"
    if allocation is not None:
        result = evaluate(instance, allocation)
        title += f":  DPE {result.dpe:.2f} = local {result.local_dpe:.2f} + server {result.server_dpe:.2f}"
    figure.suptitle(title, y=0.985)


def _servers(instance: Instance, allocation: Allocation | None) -> Ints | None:
    return instance.host if allocation is None else allocation.server


def _migrating(instance: Instance, allocation: Allocation | None) -> NDArray[np.bool_]:
    """True for each user whose state has not yet arrived on its server."""
    server = _servers(instance, allocation)
    if server is None or instance.host is None:
        return np.zeros(instance.n_users, np.bool_)
    return (instance.migration_delay_s[np.arange(instance.n_users), server] > 0) | (server != instance.host)


def _draw_sites(axes: Axes, instance: Instance, allocation: Allocation | None, colours: Floats) -> None:
    users, servers = instance.user_position_m, instance.server_position_m
    if users is None or servers is None:
        users, servers = _ring(instance.n_users, 1.0), _ring(instance.n_servers, 0.4)
        axes.set(xticks=[], yticks=[], xlabel="schematic: the instance has no positions")
    else:
        axes.set(xlabel="east (m)", ylabel="north (m)")
    scale = min(1.0, (40 / instance.n_users) ** 0.5)
    server, migrating = _servers(instance, allocation), _migrating(instance, allocation)
    fill = np.full((instance.n_users, 4), (0.5, 0.5, 0.5, 1.0)) if server is None else colours[server]
    if server is not None:
        widths = scale * (0.5 if allocation is None else 0.5 + 5 * allocation.bandwidth)
        styles = ["dashed" if moving else "solid" for moving in migrating]
        links = list(np.stack([users, servers[server]], axis=1))
        axes.add_collection(LineCollection(links, colors=fill, linewidths=widths, linestyles=styles))
    active = instance.data_bits > 0
    axes.scatter(users[active, 0], users[active, 1], s=28 * scale, c=fill[active], zorder=2, label="user")
    if instance.host is not None or not active.all():
        axes.scatter(
            users[~active, 0], users[~active, 1], s=20 * scale, c="white", ec=fill[~active], zorder=2
        )
        axes.scatter([], [], s=20, c="white", ec="grey", label="idle")
    if instance.host is not None:
        axes.scatter(
            users[migrating, 0],
            users[migrating, 1],
            s=130 * scale,
            fc="none",
            ec="black",
            zorder=2,
            label="migrating",
        )
    if instance.user_velocity_mps is not None and users is instance.user_position_m:
        steps = instance.user_velocity_mps * _ARROW_S
        arrows: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.004 * scale}
        axes.quiver(*users.T, *steps.T, color="0.25", zorder=1.5, **arrows)
        axes.set_xlabel(f"east (m); arrows: {_ARROW_S} s at the present velocity")
    axes.scatter(
        servers[:, 0],
        servers[:, 1],
        s=170 * scale,
        c=colours,
        marker="^",
        ec="black",
        zorder=3,
        label="server",
    )
    if instance.n_servers <= _MAX_LABELS:
        for index, position in enumerate(servers):
            name = instance.server_names[index][:24] if instance.server_names else str(index)
            axes.annotate(name, position, xytext=(7, 6), textcoords="offset points", parse_math=False)
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 0.99),
        ncols=4,
        frameon=False,
        fontsize="small",
        markerscale=0.7,
        columnspacing=0.8,
        handletextpad=0.2,
    )
    if allocation is not None:
        axes.set_title("line width: bandwidth share", loc="right", fontsize="small")


def _draw_loads(axes: Axes, instance: Instance, allocation: Allocation | None) -> None:
    rows = np.arange(instance.n_servers)
    axes.set(xlim=(0, 1.02), ylim=(instance.n_servers - 0.5, -0.5), xlabel="share in use")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_ylabel("server")
    if allocation is None:
        return
    bars = (("bandwidth", allocation.bandwidth, -0.18, "0.3"), ("CPU", allocation.server_cpu, 0.18, "0.7"))
    for label, share, offset, colour in bars:
        axes.barh(
            rows + offset, np.bincount(allocation.server, share, len(rows)), 0.36, color=colour, label=label
        )
    if instance.n_servers <= _MAX_LABELS:
        counts = np.bincount(allocation.server, minlength=len(rows))
        axes.set_yticks(rows, [f"{row} ({count})" for row, count in zip(rows, counts, strict=True)])
        axes.set_ylabel("server (its users)")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.99), ncols=2, frameon=False, fontsize="small")


def _ring(count: int, radius: float) -> Floats:
    angle = 2 * np.pi * (np.arange(count) + 0.5) / count
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])
