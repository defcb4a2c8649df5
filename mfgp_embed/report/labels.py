"""What each label of an input does, and how alike the labels are."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from mfgp_embed.analysis.activity import activity
from mfgp_embed.data.names import chosen
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.report.scales import output_scale
from mfgp_embed.report.slices import predicted, ranked_output, typical_point
from mfgp_embed.report.style import BLUE, INK, colour_key, dots, fitted_label, inches, named_rows, styled
from mfgp_embed.surrogate.fit import Fit, Fitted
from mfgp_embed.surrogate.output import FittedOutput

_MOST_LABELS, _POINTS, _DRAWS = 24, 16, 20


def labelled_inputs(fit: Fit, output: FittedOutput) -> list[str]:
    """Those that the top level has and that have several labels in the output's runs, the most active first."""
    data = fit.data
    columns = [k for k in activity(fit, output).order if k in data.labelled and data.has[-1, k]]
    return [data.input_names[k] for k in columns if len(_counts(fit, output, k)) > 1]


@styled
def plot_labels(model: Fitted, output: str | int | None = None, *, input: str | None = None) -> Figure:
    """The top level's mean and 95% interval for each label, beside how much each pair of labels differs.

    The other inputs stay at their medians or most common labels. A curve has only the differences.

    :param input: a labelled one; by default the most active. Its 24 most common labels are shown.
    """
    fit, fitted = ranked_output(model, output)
    name = chosen(labelled_inputs(fit, fitted), 0 if input is None else input, "labelled input")
    column, is_scalar = fit.data.input_names.index(name), fitted.name not in fit.data.curves
    counts = _counts(fit, fitted, column)[:_MOST_LABELS]
    percents = 100 * _differences(fit, fitted, column, list(counts.index))
    x = typical_point(fit).repeat(len(counts), 1)
    x[:, column] = x.new_tensor(list(counts.index))
    effects = predicted(fitted, fit.data.with_fillers(x), fit.top) if is_scalar else percents
    order = np.argsort(-effects[0 if is_scalar else percents.max(1).argmax()])
    names, rows = [fitted_label(fit.data.categories[name][k], 1.1) for k in counts.index[order]], range(len(order))
    counted = map("{} ({:,})".format, names, counts.iloc[order])
    figure, [*others, axes] = named_rows(counted, 1 + is_scalar, below=max(map(inches, names)))
    mesh = axes.pcolormesh(rows, rows, percents[order][:, order], cmap="Blues", vmax=max(percents.max(), 100))
    axes.set_xticks(rows, names, rotation=90, color=INK, fontsize=min(9, 80 / len(names)), parse_math=False)
    axes.set_title("difference (%)")
    colour_key(axes, mesh)
    for axes in others:
        axes.hlines(rows, *effects[1:, order], color=BLUE, alpha=0.5, linewidth=1.6)
        dots(axes, effects[0, order], rows, color=BLUE, markersize=6.5)
        output_scale(fitted).apply(axes, "x", 3)
        axes.set(xlabel=fitted_label(fitted.name, 1.4), title="prediction")
    return figure


def _counts(fit: Fit, output: FittedOutput, column: int) -> pd.Series:
    """The output's runs with each label, by its code, the most common first."""
    return pd.Series(output.runs.x[fit.data.has[output.runs.levels, column], column].long().tolist()).value_counts()


def _differences(fit: Fit, output: FittedOutput, column: int, codes: list[int]) -> np.ndarray:
    """`(K, K)` the root mean square change in the top level's prediction when one label replaces another in some runs.

    It is a share of the spread of all those predictions.
    """
    x = output.runs.x[evenly_spaced(len(output.runs), _POINTS, output.runs.x.device)].repeat(len(codes), 1, 1)
    x[..., column] = x.new_tensor(codes)[:, None]
    means = fit.by_name[output.name].thinned(_DRAWS).mean(fit.data.with_fillers(x.flatten(0, 1)), fit.top)
    means = means - means.mean(0)
    means = (means / means.abs().max()).reshape(len(codes), -1)  # the squares could overflow
    return (torch.cdist(means, means) / means.norm() * len(codes) ** 0.5).nan_to_num().cpu().numpy()
