"""The look that all plots share."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, ParamSpec
from unicodedata import east_asian_width

import matplotlib.style
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator
from numpy.typing import ArrayLike

INK, MUTED, RULE = "#1c2733", "#5d6b7a", "#d9dfe6"
BLUE, ORANGE, TEAL, RED = "#1f63b5", "#e08a1e", "#2a9d8f", "#d0021b"
PALETTE = (BLUE, ORANGE, TEAL, "#9b59b6", "#c8475b", "#7f8c8d")

WIDTH = 4.8  # inches. At the width of a phone, a point is then about a pixel.
_MOST_VECTORS = 1000  # More marks are drawn as pixels, to keep the page small.
_ROW_INCHES, _NAME_INCHES = 0.2, 1.8

_SETTINGS: Any = {
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "text.parse_math": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.edgecolor": "#aab4bf",
    "figure.constrained_layout.h_pad": 0.07,
    "legend.handletextpad": 0.3,
    "legend.columnspacing": 1.0,
    "svg.fonttype": "none",  # so that the browser supplies the letters that matplotlib's fonts lack
    "svg.hashsalt": "",
    **dict.fromkeys(["axes.spines.top", "axes.spines.right", "legend.frameon"], False),
    **dict.fromkeys(["text.color", "axes.labelcolor"], INK),
    **dict.fromkeys(["xtick.color", "ytick.color"], MUTED),
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize", "legend.fontsize"], 9),
}

_Arguments = ParamSpec("_Arguments")


def styled(plot: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Build a figure in this style, leaving matplotlib's settings as they were, and outside inference mode."""

    @wraps(plot)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with matplotlib.style.context(["default", _SETTINGS]), torch.inference_mode(False):
            return plot(*args, **kwargs)

    return call


class Numbers(Formatter):
    """Ticks as plain numbers, with no common factor or offset. One that would touch its left neighbour is blank."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return plain_number(x)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """All of an axis's, when it is drawn."""
        axis: Any = self.axis
        rounding = 1e-12 * max(sorted(map(abs, values))[:2], default=0)  # by which a tick may miss zero
        texts = [plain_number(value if abs(value) > rounding else 0) for value in values]
        taken, (low, high) = -math.inf, sorted(axis.get_view_interval())
        for k, value in enumerate(values):
            if axis.axis_name == "x" and low <= value <= high:
                place, half = axis.axes.transData.transform((value, 1))[0] / axis.figure.dpi, inches(f" {texts[k]}") / 2
                texts[k], taken = (texts[k], place + half) if place - half > taken else ("", taken)
        return texts


def panels(height: float, count: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure of this many inches in height, and its axes, row by row."""
    figure, rows = Figure((WIDTH, height), layout="constrained"), math.ceil(count / columns)
    grid = figure.add_gridspec(rows, columns)
    for axes in (figure.add_subplot(grid[k]) for k in range(count)):
        for axis, most in ((axes.xaxis, 7 / columns), (axes.yaxis, 2.2 * (height - 0.8) / rows)):
            axis.set(major_locator=MaxNLocator(max(round(most), 2), steps=[1, 2, 5, 10]), major_formatter=Numbers())
    return figure, figure.axes


def named_rows(names: Iterable[object], columns: int = 1, below: float = 0) -> tuple[Figure, list[Axes]]:
    """Panels side by side, which share a row for each name. Row k lies at y = k, counting from the top.

    :param below: further inches for upright labels.
    """
    labels = [fitted_label(name, _NAME_INCHES) for name in names]
    figure, all_axes = panels(0.8 + below + max(_ROW_INCHES * len(labels), 1.5), columns, columns)
    for axes in all_axes:
        axes.set(yticks=[], ylim=(len(labels) - 0.5, -0.5))
        axes.spines["left"].set_visible(False)
    all_axes[0].set_yticks(range(len(labels)), labels, color=INK, parse_math=False)
    all_axes[0].tick_params(axis="y", length=0)
    return figure, all_axes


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


def plain_number(value: float) -> str:
    """A tick in its own shortest form."""
    digits, _, power = f"{value:.11e}".partition("e")
    plain, short = f"{value + 0.0:.12g}", f"{digits.rstrip('0').rstrip('.')}e{int(power)}"
    return (plain if 1e-3 <= abs(value) < 1e5 else min(plain, short, key=len)).replace("-", "\N{MINUS SIGN}")


def dots(axes: Axes, x: ArrayLike, y: ArrayLike, **look: Any) -> None:
    """Mark some runs."""
    usual: dict[str, Any] = {"marker": "o", "markersize": 4.5, "markeredgecolor": "white", "markeredgewidth": 0.5}
    axes.plot(x, y, linestyle="none", rasterized=np.size(x) > _MOST_VECTORS, **usual | look)


def bars(axes: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str) -> None:
    """Draw the intervals of some runs."""
    axes.vlines(x, lower, upper, color=colour, alpha=0.45, linewidth=1, rasterized=np.size(x) > _MOST_VECTORS)


def band(axes: Axes, x: ArrayLike, prediction: Any, colour: str = BLUE, **look: Any) -> None:
    """Draw a `prediction`, which is the mean and the lower and upper ends at `x`."""
    mean, lower, upper = prediction
    axes.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
    axes.plot(x, mean, color=colour, **look)


def colour_key(axes: Axes, colours: ScalarMappable, **look: Any) -> None:
    """Explain some colours, in the right margin."""
    axes.figure.colorbar(colours, axes.inset_axes((1.04, 0, 0.04, 1)), format=Numbers(), **look).ax.set_frame_on(False)


def to_svg(figure: Figure) -> bytes:
    """The figure as an image that is the same on every call."""
    stream = io.BytesIO()
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(stream, format="svg", dpi=200, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return stream.getvalue()
