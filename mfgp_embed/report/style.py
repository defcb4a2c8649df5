"""The look that all plots share. Margins are set by hand, since a layout engine would draw each figure twice."""

import io
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec
from unicodedata import east_asian_width

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

INK, MUTED, RULE = "#1c2733", "#5d6b7a", "#d9dfe6"
BLUE, ORANGE, TEAL, RED = "#1f63b5", "#e08a1e", "#2a9d8f", "#d0021b"
PALETTE = (BLUE, ORANGE, TEAL, "#9b59b6", "#c8475b", "#7f8c8d")

WIDTH = 4.8
"""Inches. At the width of a phone, a point is then about a pixel."""

MOST_VECTORS = 1000
"""More marks than this are drawn as pixels, to keep the page small."""

_SETTINGS: Any = {
    "font.family": "sans-serif",
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "font.size": 10,
    "text.usetex": False,
    "text.parse_math": False,
    "text.color": INK,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.facecolor": "white",
    "axes.facecolor": "white",
    "axes.edgecolor": "#aab4bf",
    "axes.labelcolor": INK,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # spares a search for room
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.use_mathtext": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handletextpad": 0.3,
    "legend.columnspacing": 1.0,
}
# Text stays text, so the browser supplies the letters that matplotlib's fonts lack.
_SVG_SETTINGS: Any = {"svg.fonttype": "none", "svg.hashsalt": "", "svg.image_inline": True, "savefig.bbox": None}

_Arguments = ParamSpec("_Arguments")


def styled(plot: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Build a figure in this style, leaving matplotlib's settings as they were, and outside inference mode."""

    @wraps(plot)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(_SETTINGS), torch.inference_mode(False):
            return plot(*args, **kwargs)

    return call


def panels(
    height: float, rows: int = 1, columns: int = 1, *, gap: float = 0.2, row_gap: float | None = None, **margins: float
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. The gaps and the `left`, `right`, `top` and `bottom` margins are in inches."""
    left, right, top, bottom = ({"left": 0.78, "right": 0.15, "top": 0.32, "bottom": 0.52} | margins).values()
    wide = (WIDTH - left - right - gap * (columns - 1)) / columns
    row_gap = gap if row_gap is None else row_gap
    high = (height - top - bottom - row_gap * (rows - 1)) / rows
    figure = Figure((WIDTH, height))
    for row, column in np.ndindex(rows, columns):
        x, y = left + column * (wide + gap), height - top - high - row * (high + row_gap)
        axes = figure.add_axes((x / WIDTH, y / height, wide / WIDTH, high / height))
        for axis, length in ((axes.xaxis, wide), (axes.yaxis, high * 1.25)):
            axis.set_major_locator(MaxNLocator(max(round(length * 1.9), 2), steps=[1, 2, 5, 10]))
    return figure, figure.axes


def label(name: object, most: int = 40) -> str:
    """A user's name for a plot: control characters spelled out, and the middle of a long one left out."""
    text = "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in str(name))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


def inches(text: str) -> float:
    """About how wide a tick's label is. Capitals are wide, and East Asian letters wider."""
    return sum(0.13 if east_asian_width(sign) in "WF" else 0.095 if sign.isupper() else 0.069 for sign in text)


def fitted_label(name: object, width: float) -> str:
    """As much of a user's name as fits in this many inches."""
    return next(text for most in range(32, 0, -1) if inches(text := label(name, most)) <= width or most == 1)


def dots(axes: Axes, x: np.ndarray, y: np.ndarray, **look: Any) -> None:
    """Mark some runs."""
    usual: dict[str, Any] = {"marker": "o", "markersize": 4.5, "markeredgecolor": "white", "markeredgewidth": 0.5}
    axes.plot(x, y, linestyle="none", rasterized=len(x) > MOST_VECTORS, **usual | look)


def to_svg(figure: Figure) -> bytes:
    """The figure as an image that is the same on every call."""
    stream = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS | _SVG_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(stream, format="svg", dpi=200, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return stream.getvalue()
