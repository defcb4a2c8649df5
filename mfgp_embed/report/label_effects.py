"""What each label of an input does, and how alike the labels are."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from mfgp_embed.analysis.activity import activity
from mfgp_embed.analysis.sensitivity import require_variation
from mfgp_embed.data.names import chosen
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.report.coordinates import few_draws, known_values, typical_point
from mfgp_embed.report.scales import output_scale
from mfgp_embed.report.style import BLUE, INK, RULE, WIDTH, dots, fitted_label, inches, panels, styled
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput

TOP_LABELLED, MOST_LABELS = 4, 24
_POINTS, _DRAWS = 16, 8
_ROW_INCHES, _NAME_INCHES = 0.18, 1.1


class Likeness(NamedTuple):
    """The most common labels of one input.

    :param differences: `(K, K)` the root mean square change in the top level's prediction when one label replaces
        another, over the other inputs of some runs. It is a share of the spread of all those predictions.
    """

    labels: list[str]
    codes: list[int]
    counts: list[int]
    differences: np.ndarray


def labelled_inputs(fit: Fit, output: FittedOutput) -> list[str]:
    """Those that the top level has and that have several labels in the output's runs, the most active first."""
    data = fit.data
    columns = [k for k in activity(fit, output).order if k in data.labelled] if data.categories else []
    return [data.input_names[k] for k in columns if data.has[-1, k] and len(common_codes(output, k)) > 1]


def common_codes(output: FittedOutput, column: int) -> torch.Tensor:
    """The codes of the labels that the output has runs of, the most common first."""
    counts = known_values(output, column).long().bincount()
    return counts.argsort(descending=True, stable=True)[: int(counts.count_nonzero())]


def likeness(fit: Fit, output: FittedOutput, name: str) -> Likeness:
    """Of a scalar output, or of the curve that `output` describes."""
    column, top = fit.data.input_names.index(name), fit.top
    counts, codes = known_values(output, column).long().bincount(), common_codes(output, column)[:MOST_LABELS]
    x = output.runs.x[evenly_spaced(len(output.runs), _POINTS, codes.device)].repeat(len(codes), 1, 1)
    x[..., column] = codes[:, None]
    if isinstance(curve := fit.by_name[output.name], FittedCurve):
        # In an orthonormal basis, the distances between coefficients are those between the curves.
        means = curve.coefficient_moments(x.flatten(0, 1), top, False)[0] * curve.basis.modes[top].norm(dim=-1)
    else:
        means = few_draws(output, _DRAWS).mean(x.flatten(0, 1), top)[:, None]
    means = means - means.mean(0)
    means = (means / means.abs().max()).nan_to_num().reshape(len(codes), -1)  # the squares could overflow
    differences = ((means[:, None] - means).square().mean(-1) / means.square().mean()).sqrt().nan_to_num()
    labels = [fit.data.categories[name][code] for code in codes.tolist()]
    return Likeness(labels, codes.tolist(), counts[codes].tolist(), differences.cpu().numpy())


@styled
def plot_labels(model: Fitted, output: str | int | None = None, *, input: str | None = None) -> Figure:
    """The top level's mean and 95% interval for each label, beside how much each pair of labels differs.

    The other inputs stay at their medians or most common labels. A curve has only the differences.

    :param input: a labelled one; by default the most active. Its 24 most common labels are shown.
    """
    fit = fit_of(model)
    fitted = require_variation(fit.output(output, or_curve=True))
    name = chosen(labelled_inputs(fit, fitted), 0 if input is None else input, "labelled input")
    found, is_curve, top = likeness(fit, fitted, name), fitted.name in fit.data.curves, fit.top
    if is_curve:
        order = found.differences[found.differences.max(1).argmax()].argsort()
    else:
        x = typical_point(fitted).repeat(len(found.codes), 1)
        x[:, fit.data.input_names.index(name)] = x.new_tensor(found.codes)
        mixture = few_draws(fitted).mixture(x, top, False)
        effects = torch.column_stack([mixture.mean, mixture.quantiles(ENDS)]).cpu().numpy()
        order = np.argsort(-effects[:, 0])
    rows, names = np.arange(len(order)), [fitted_label(found.labels[k], _NAME_INCHES) for k in order]
    counted = [f"{each} ({found.counts[k]:,})" for each, k in zip(names, order, strict=True)]
    bottom = max(0.52, 0.25 + max(map(inches, names)))
    height = 0.35 + bottom + max(_ROW_INCHES * len(rows), 1.5)
    left = 0.25 + max(map(inches, counted))
    figure, all_axes = panels(height, 1, 2 - is_curve, gap=0.25, left=left, right=0.6, bottom=bottom)
    if not is_curve:
        axes, (mean, lower, upper) = all_axes[0], effects[order].T
        if scale := output_scale(fitted, [top]):
            scale.apply(axes, "x", 3)
        axes.hlines(rows, lower, upper, color=BLUE, alpha=0.5, linewidth=1.6)
        dots(axes, mean, rows, color=BLUE, markersize=6.5)
        axes.grid(axis="y", color=RULE, linewidth=0.5)
        axes.set(xlabel=fitted_label(fitted.name, (WIDTH - left) / 2), ylim=(len(rows) - 0.5, -0.5), axisbelow=True)
        axes.set_title("prediction")
    _draw_differences(figure, 100 * found.differences[np.ix_(order, order)], names)
    all_axes[0].set_yticks(rows, counted, color=INK, parse_math=False)
    all_axes[0].tick_params(axis="y", length=0)
    return figure


def _draw_differences(figure: Figure, percents: np.ndarray, names: list[str]) -> None:
    axes, edges, most = figure.axes[-1], np.arange(len(names) + 1) - 0.5, max(percents.max(), 100)
    mesh = axes.pcolormesh(edges, edges, percents, cmap="Blues", vmin=0, vmax=most, edgecolors="white", linewidth=0.3)
    size = min(9.0, 0.9 * 72 * axes.get_position().width * WIDTH / len(names))
    axes.set_xticks(range(len(names)), names, rotation=90, color=INK, fontsize=size, parse_math=False)
    axes.set(ylim=(edges[-1], edges[0]), yticks=[], title="difference (%)", frame_on=False)
    axes.tick_params(length=0)
    bar = figure.colorbar(mesh, cax=axes.inset_axes((1.05, 0, 0.06, 1)))
    bar.ax.spines["outline"].set_visible(False)
