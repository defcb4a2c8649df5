"""The plot of predicted against observed values."""

from matplotlib.figure import Figure

from mfgp_embed.analysis.scores import Validation, predictions_of
from mfgp_embed.data.names import chosen
from mfgp_embed.report.scales import output_scale
from mfgp_embed.report.style import BLUE, MUTED, ORANGE, dots, label, panels, styled
from mfgp_embed.surrogate.fit import Fitted, fit_of

_MOST_BARS = 300


@styled
def plot_parity(validation: Validation, output: str | int | None = None, *, model: Fitted | None = None) -> Figure:
    """A validation's predictions, with their 95% intervals, against what was observed.

    :param model: the one that was validated, for axes on the scale that it learned.
    """
    fit = None if model is None else fit_of(model)
    name = chosen(list(validation.predictions["output"].unique()), output, "output")
    table = predictions_of(validation, name)
    inside = table["observed"].between(table["lower"], table["upper"])
    figure, [axes] = panels(3.7, top=0.4)
    if fit and name not in fit.data.curves and (scale := output_scale(fit.output(name), [fit.top])):
        for axis in "xy":
            scale.apply(axes, axis)
    ends = table[["observed", "mean"]].min(axis=None), table[["observed", "mean"]].max(axis=None)
    axes.plot(ends, ends, color=MUTED, linewidth=0.9, linestyle="--")
    for own, colour, words in ((table[inside], BLUE, "in the 95% interval"), (table[~inside], ORANGE, "outside it")):
        if len(table) <= _MOST_BARS:
            axes.vlines(own["observed"], own["lower"], own["upper"], color=colour, alpha=0.35, linewidth=1)
        dots(axes, own["observed"].to_numpy(), own["mean"].to_numpy(), color=colour, label=f"{words} ({len(own):,})")
    axes.set(xlabel=f"observed {label(name)}", ylabel=f"predicted {label(name, 30)}")
    figure.legend(loc="upper right", ncols=2)
    return figure
