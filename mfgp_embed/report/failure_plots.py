"""An output's distribution with its limits, and the inputs' shares in a failure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from mfgp_embed.data.notation import is_finite_number
from mfgp_embed.errors import SettingsError
from mfgp_embed.reliability.failure import Failure
from mfgp_embed.reliability.limits import read_limits
from mfgp_embed.report.style import BLUE, RED, label, named_rows, panels, styled
from mfgp_embed.surrogate.expansion import FewDraws, expansions
from mfgp_embed.surrogate.fit import Fitted, fit_of
from mfgp_embed.uncertain.joint import UncertainInputs, normal_points
from mfgp_embed.uncertain.of_model import coded_points, model_inputs

_SAMPLES, _BINS, _SHOWN, _MOST_BARS = 2**13, 60, (0.0005, 0.9995), 12


@styled
@torch.no_grad()
def plot_distribution(
    model: Fitted,
    inputs: Mapping[str, Any] | UncertainInputs,
    output: str | int | None = None,
    *,
    above: float | Sequence[float] | None = None,
    below: float | Sequence[float] | None = None,
) -> Figure:
    """How the top level's prediction of a scalar scatters when its inputs do. The sides that fail are shaded."""
    fit = fit_of(model)
    [own] = (each for each in expansions(fit, fit.top) if each.name == fit.output(output).name)
    read, limits = model_inputs(inputs, fit.data, fit.top), read_limits([own], above, below)
    x = coded_points(read, fit.data, normal_points(_SAMPLES, len(read.names), 0))
    values = own.values(FewDraws(own).mean(x))[:, 0].cpu().numpy()
    figure, [axes] = panels(2.6)
    axes.hist(values, _BINS, range=tuple(np.quantile(values, _SHOWN)), color=BLUE, alpha=0.8, histtype="stepfilled")
    for limit in limits:
        axes.axvline(limit.value, color=RED, linewidth=1.2)
        axes.text(limit.value, 1.02, f"{limit.value:g}", color=RED, ha="center", transform=axes.get_xaxis_transform())
    axes.margins(x=0.1)
    ends = axes.get_xlim()
    for limit in limits:
        axes.axvspan(limit.value, ends[limit.above], color=RED, alpha=0.1, linewidth=0)
    axes.set(xlim=ends, xlabel=label(own.name), ylabel="density", yticks=[])
    return figure


@styled
def plot_shares(found: Failure, row: tuple[str, str] | None = None) -> Figure:
    """The largest shares in a failure, each with its input's value at the most likely failure point.

    :param row: the (output, statistic) of the limit; by default, the first that has shares.
    """
    if found.shares.empty or (row is not None and row not in found.shares.index):
        raise SettingsError("There are no shares to plot. They need distributions, and a limit that is ever passed.")
    table = found.by_input(row or found.shares.index[0])
    shown, rest = table[:_MOST_BARS], table["share"][_MOST_BARS:]
    names = [*shown.index, *[f"{len(rest)} others"] * bool(len(rest))]
    notes = [f"at {value:.4g}" if is_finite_number(value) else "" for value in shown["value"]]
    figure, [axes] = named_rows(names)
    bars = axes.barh(range(len(names)), [*shown["share"], rest.sum()][: len(names)], color=BLUE, height=0.7)
    axes.bar_label(bars, [*notes, ""][: len(names)], padding=3, fontsize=9)
    axes.set_xlabel("share in the failure")
    axes.xaxis.set_major_formatter("{x:.0%}")
    return figure
