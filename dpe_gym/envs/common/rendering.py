"""The figure that the envs draw on, as a window, an array or a PNG file."""

import io
import warnings

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dpe_gym.support.figures import TrueTypeFigure

_SIZE_INCHES, _DPI = (9.6, 5.6), 100


class Viewer:
    """Holds a figure, and shows it in a window or returns its pixels."""

    def __init__(self, *, window: bool, fps: float) -> None:
        self._window, self._fps = window, fps
        if window:
            from matplotlib import pyplot

            self.figure = pyplot.figure(figsize=_SIZE_INCHES, dpi=_DPI)
            self.figure.show(warn=False)
        else:
            self.figure = new_figure()

    def frame(self) -> NDArray[np.uint8] | None:
        """Update the window or, without one, return the picture (height, width, 3)."""
        if self._window:
            self.figure.canvas.draw_idle()
            if self.figure.canvas.required_interactive_framework:
                self.figure.canvas.start_event_loop(1 / self._fps)
            return None
        canvas = FigureCanvasAgg(self.figure)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a site's name in a script the font lacks
            canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        if self._window:
            from matplotlib import pyplot

            pyplot.close(self.figure)


def new_figure() -> Figure:
    return TrueTypeFigure(figsize=_SIZE_INCHES, dpi=_DPI)


def png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()
