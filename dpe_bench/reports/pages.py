"""Self-contained HTML pages, and the pictures in them."""

import base64
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import jinja2
import matplotlib

from dpe_bench.reports.tables import printable

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters["data_url"] = lambda picture: f"data:image/png;base64,{base64.b64encode(picture).decode()}"
_STYLE: Any = {
    "figure.constrained_layout.use": True,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "legend.frameon": False,
}


def plot_style() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def short_label(label: str) -> str:
    """A label of at most 30 characters, with dollar signs escaped so that matplotlib reads no mathematics."""
    return printable(label if len(label) <= 30 else f"...{label[-27:]}").replace("$", r"\$")


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(**values)
