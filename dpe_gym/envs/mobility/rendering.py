"""The map of DPE-v0 with a fixed view for moving users, and a played episode as an animation."""

import io
import math
from collections.abc import Sequence

import numpy as np
from PIL import Image

from dpe_gym.envs.common.rendering import new_figure, png
from dpe_gym.envs.static.rendering import draw
from dpe_gym.model.allocation import Allocation
from dpe_gym.model.episode import Episode
from dpe_gym.model.rollout import Replay, slots_of
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Floats

_MAX_FRAMES = 128
_FRAME_MS = 200


def steady_view(scenario: Scenario) -> Floats:
    """Two corners that hold a mobility scenario's disc, so that its map does not jump between slots."""
    reach = scenario.radius_m + (scenario.venue_radius_m if scenario.crowd_share else 0.0)
    return scenario.centre_m + np.array([[-reach], [reach]])


def animated_map(episode: Episode, allocations: Sequence[Allocation]) -> bytes:
    """A GIF with a frame for each slot, or for evenly spaced slots of a long episode."""
    stride = math.ceil(episode.n_slots / _MAX_FRAMES)
    view = None
    if episode.user_position_m is not None:
        points = episode.user_position_m.reshape(-1, 2)
        view = np.array([points.min(axis=0), points.max(axis=0)])
    figure, frames = new_figure(), []
    for slot, (instance, allocation, _) in enumerate(slots_of(Replay(allocations), episode)):
        if slot % stride == 0:
            draw(figure, instance, allocation, view)
            figure.text(0.01, 0.01, f"slot {slot + 1} of {episode.n_slots}", ha="left", va="bottom")
            picture = Image.open(io.BytesIO(png(figure))).convert("RGB")
            frames.append(picture.quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE))
    content = io.BytesIO()
    frames[0].save(content, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MS, loop=0)
    return content.getvalue()
