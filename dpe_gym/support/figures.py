"""The class of every matplotlib figure that dpe-gym hands to a user."""

from typing import Any

import matplotlib
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

_TRUETYPE = 42


class TrueTypeFigure(Figure):
    """A figure that embeds TrueType fonts in PDF, EPS and PS. IEEE refuses matplotlib's default, Type 3."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # PdfPages writes its fonts when it closes, of the type in rcParams then, and its pages must agree.
        fonts: Any = (
            {} if isinstance(fname, PdfPages) else {"pdf.fonttype": _TRUETYPE, "ps.fonttype": _TRUETYPE}
        )
        with matplotlib.rc_context(fonts):
            super().savefig(fname, **options)
