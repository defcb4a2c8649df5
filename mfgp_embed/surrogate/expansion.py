"""Scalar outputs and curves in one form, so that an analysis is written once for both.

A curve is its centre plus k coefficients times as many modes. A scalar is a curve with one column and one coefficient,
which is its standardised value.
"""

import torch
from torch import Tensor

from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.further_runs import by_group, extended, nearest_runs
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.sample_functions import SampleFunctions, means_at, standardised
from mfgp_embed.surrogate.training_data import TrainingData

_FEW_DRAWS = 3


class Expansion:
    """One of a fit's outputs, with P columns, at one level. Only `knowing` and `FewDraws.mean` see `fit.further`.

    :ivar groups: each stands for the coefficients that share its covariance.
    :ivar centre: `(P,)`, and `modes` is `(k, P)`.
    :ivar logged: whether the expansion is of the output's logarithm.
    """

    def __init__(self, fit: Fit, output: FittedOutput | FittedCurve, level: int) -> None:
        self.fit, self.name, self.level, self._output = fit, output.name, level, output
        self.curve = output if isinstance(output, FittedCurve) else None
        if isinstance(output, FittedCurve):
            self.columns, self.groups, self.logged = output.columns, output.groups, output.logged
            self.centre, self.modes = output.basis.centre[level], output.basis.modes[level]
        else:
            self.columns, self.groups, self.logged = [output.name], [output], False
            self.centre, self.modes = output.scaling.centre[level, None], output.scaling.scale[level, None, None]
        self.weights = [group.all_weights for group in self.groups]

    def values(
        self, coefficients: Tensor, columns: slice | list[int] = slice(None), left_out: Tensor | None = None
    ) -> Tensor:
        """`(..., columns)` in the user's units, from `(..., k)` coefficients and the `(..., P)` left-out part."""
        values = self.centre[columns] + coefficients @ self.modes[:, columns]
        if left_out is not None:
            values = values + left_out[..., columns]
        return values.exp() if self.logged else values

    def given(self, runs: TrainingData | None, draws: int) -> "Expansion":
        """The same with at most this many draws, and conditioned on some of the fit's further runs."""
        return Expansion(self.fit, extended(self._output.thinned(draws), self.fit.data, runs), self.level)

    def knowing(self, x: Tensor, draws: int) -> "Expansion":
        """Likewise for those at the designs of `(m, D)` points. Without further runs, it keeps all its draws."""
        return self if (runs := self.fit.further) is None else self.given(nearest_runs(self.fit.data, runs, x), draws)

    def left_out(self, count: int, generator: torch.Generator) -> Tensor | None:
        """`(count, P)` samples of what a curve's modes leave out."""
        return None if self.curve is None else self.curve.basis.sample_left_out(self.level, (count,), generator)


class Draw:
    """The coefficients' processes at the draw that lies a share of the way through them. `smooth` has no nugget."""

    def __init__(self, expansion: Expansion, position: float, smooth: bool = False) -> None:
        self._level, self._groups = expansion.level, []
        for group in expansion.groups:
            process = group.predictive(draw := int(position * len(group.kept)))
            self._groups.append((process.smooth() if smooth else process, group.all_weights[draw]))

    def mean(self, x: Tensor) -> Tensor:
        """`(..., k)` the mean functions at `(..., D)` points."""
        return torch.cat([means_at(process, x, self._level, weights) for process, weights in self._groups], -1)

    def sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`(m, count, k)` values of `count` functions for each coefficient, which are joint at `(m, D)` points."""
        return torch.cat([each.at_anchors for each in self.functions(x, count, generator)], -1)

    def functions(self, anchors: Tensor, count: int, generator: torch.Generator) -> list[SampleFunctions]:
        """Each group's functions, which can be extended beyond the anchors."""
        return [SampleFunctions(each, anchors, self._level, own, count, generator) for each, own in self._groups]


class FewDraws:
    """A rough posterior of the coefficients from a few draws, which is cheap enough to rank and to search by."""

    def __init__(self, expansion: Expansion) -> None:
        self._few = expansion.given(None, _FEW_DRAWS)
        self._processes = [(group.predictive(slice(None)), group) for group in self._few.groups]

    def mean(self, x: Tensor) -> Tensor:
        """`(m, k)` at `(m, D)` points."""
        fit, level, means = self._few.fit, self._few.level, x.new_empty(len(x), len(self._few.modes))
        for rows, runs in by_group(fit.data, fit.further, x):
            own = self if runs is None else FewDraws(self._few.given(runs, _FEW_DRAWS))
            found = [means_at(process, x[rows], level, group.all_weights) for process, group in own._processes]
            means[rows] = torch.cat([each.mean(0) for each in found], -1)
        return means

    def moved(self, x: Tensor, scores: Tensor) -> Tensor:
        """The same, moved by `(m, k)` standard deviations, which under a transform are rough."""
        means, variances, level = [], [], self._few.level
        for process, group in self._processes:
            latent, variance = group.latent(x, level, False)
            ends = (latent + k * variance.sqrt().unsqueeze(-1) for k in (-1, 0, 1))
            below, centre, above = (standardised(process, each, level) for each in ends)
            means.append(centre.mean(0))
            variances.append(centre.var(0, correction=0) + (above - centre).minimum(centre - below).square().mean(0))
        return torch.cat(means, -1) + scores * torch.cat(variances, -1).sqrt()


def expansions(fit: Fit, level: int) -> list[Expansion]:
    """Of the scalar outputs, and then of the curves."""
    return [Expansion(fit, output, level) for output in fit.by_name.values()]
