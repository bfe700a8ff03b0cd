"""Sets what all figures share: their size, type and colours.

Figures are as wide as a paper's text. The colours are Okabe and Ito's, which colour-blind readers can tell
apart, and line styles or labels repeat what they say, so that a figure survives a grey printer.
"""

import io
import math
import textwrap
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from parddc.report.formats.escape import for_figure

WIDTH = 6.5  # inches
POSTERIOR = "#0072B2"
BAND = "#C6DFEE"
LOGIT = "#D55E00"
PRIOR = "#777777"
SET = "#007A59"
INK = "#222222"
CHAINS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#777777", "#222222")
# For names in scripts that matplotlib's own fonts lack.
_WIDE_FONTS = {"Arial Unicode MS", "Microsoft YaHei", "Noto Sans CJK JP", "Droid Sans Fallback"}
STYLE: dict[Any, Any] = {
    "font.family": [
        "STIXGeneral",
        "DejaVu Sans",
        *sorted(_WIDE_FONTS & {f.name for f in fontManager.ttflist}),
    ],
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "text.parse_math": True,
    **dict.fromkeys(("font.size", "axes.titlesize", "axes.labelsize", "legend.fontsize"), 10),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize"), 9),
    **dict.fromkeys(("axes.linewidth", "xtick.major.width", "ytick.major.width"), 0.6),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-4, 6),
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "savefig.dpi": 250,
    "pdf.fonttype": 42,  # journals refuse matplotlib's default, Type 3
    "svg.hashsalt": "parddc",
}


class PaperFigure(Figure):
    """Keeps its style when saved, and shows itself in a notebook, both without pyplot."""

    def savefig(self, *args: Any, **keywords: Any) -> None:
        with matplotlib.rc_context(STYLE):
            super().savefig(*args, **keywords)

    def _repr_png_(self) -> bytes:
        return image(self, "png", dpi=120)


def image(figure: Figure, format: str, **keywords: Any) -> bytes:
    """Return the contents of the file that `figure` would be saved as."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format, **keywords)
    return buffer.getvalue()


def panels(count: int, columns: int, height: float, **keywords: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure and so many panels, in rows of this height.

    A lone panel does not take the whole width.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = PaperFigure((WIDTH * (0.7 if count == 1 else 1), rows * height + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **keywords).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def label(name: str, width: int = 40) -> str:
    """Return a user's name as plain text, on at most three lines."""
    return "\n".join(map(for_figure, textwrap.wrap(name, width, max_lines=3, placeholder=" ...")))


def legend(figure: Figure, entries: dict[str, Artist] | None = None) -> None:
    """Put one legend under all panels, of `entries` and whatever is labelled in a panel."""
    found: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        found |= zip(names, handles, strict=True)
    found |= entries or {}
    if found:
        room = figure.get_figwidth() * 15  # characters on a line
        lines = math.ceil(sum(len(name) + 8 for name in found) / room)
        columns = math.ceil(len(found) / lines)
        figure.legend(found.values(), found, loc="outside lower center", ncols=columns, columnspacing=1.5)
