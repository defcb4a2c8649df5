"""Scalar outputs and curves in one form, so that an analysis is written once for both.

A curve is its centre plus k coefficients times as many modes. A scalar is a curve with one column and one coefficient,
which is its standardised value.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgp_embed.surrogate.conditioning import by_group, whole
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.sample_functions import SampleFunctions, means_at, moments_at

_FEW_DRAWS = 3


@dataclass(frozen=True, eq=False)
class Expansion:
    """An output with P columns, at one level.

    :param fit: its `further` runs are not in the `groups`. `knowing` and `FewDraws.mean` take them in.
    :param groups: each stands for the coefficients that share its covariance.
    :param weights: `(S, n, size)` K^-1 y of each group's coefficients.
    """

    name: str
    columns: list[str]
    fit: Fit
    level: int
    groups: list[FittedOutput]
    weights: list[Tensor]
    centre: Tensor  # (P,)
    modes: Tensor  # (k, P)
    curve: FittedCurve | None = None

    @property
    def logged(self) -> bool:
        """Whether the expansion is of the output's logarithm."""
        return self.curve is not None and self.curve.logged

    def values(
        self, coefficients: Tensor, columns: slice | list[int] = slice(None), left_out: Tensor | None = None
    ) -> Tensor:
        """`(..., columns)` in the user's units, from `(..., k)` coefficients and the `(..., P)` left-out part."""
        values = self.centre[columns] + coefficients @ self.modes[:, columns]
        if left_out is not None:
            values = values + left_out[..., columns]
        return values.exp() if self.logged else values

    def knowing(self, x: Tensor, draws: int) -> "Expansion":
        """The same, given the fit's further runs at the designs of `(m, D)` points, with at most this many draws."""
        return self if self.fit.further is None else self.of(whole(self.alone(draws), x, most=0))

    def alone(self, draws: int) -> Fit:
        """The fit with at most this many draws, and with further runs of this output only, which spares time."""
        runs = self.fit.further
        assert runs is not None
        y, columns = torch.full_like(runs.y, torch.nan), self.fit.columns[self.name]
        y[:, columns] = runs.y[:, columns]
        return replace(self.fit.thinned(draws), further=replace(runs, y=y))

    def of(self, fit: Fit) -> "Expansion":
        """That of the same output and level in another fit."""
        return next(each for each in expansions(fit, self.level) if each.name == self.name)

    def left_out(self, count: int, generator: torch.Generator) -> Tensor | None:
        """`(count, P)` samples of what a curve's modes leave out."""
        return None if self.curve is None else self.curve.basis.sample_left_out(self.level, (count,), generator)


class Draw:
    """The coefficients' processes at the draw that lies a share of the way through them. `smooth` has no nugget."""

    def __init__(self, expansion: Expansion, position: float, smooth: bool = False) -> None:
        self._level, self._groups = expansion.level, []
        for group, weights in zip(expansion.groups, expansion.weights, strict=True):
            draw = int(position * len(group.kept))
            predictive = group.predictive(draw)
            self._groups.append((predictive.smooth() if smooth else predictive, weights[draw]))

    def mean(self, x: Tensor) -> Tensor:
        """`(..., k)` the mean functions at `(..., D)` points."""
        return torch.cat([means_at(predictive, x, self._level, weights) for predictive, weights in self._groups], -1)

    def sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`(m, count, k)` values of `count` functions for each coefficient, which are joint at `(m, D)` points."""
        return torch.cat([each.at_anchors for each in self.functions(x, count, generator)], -1)

    def functions(self, anchors: Tensor, count: int, generator: torch.Generator) -> list[SampleFunctions]:
        """Each group's functions, which can be extended beyond the anchors."""
        return [SampleFunctions(each, anchors, self._level, own, count, generator) for each, own in self._groups]


class FewDraws:
    """A rough posterior of the coefficients from a few draws, which is cheap enough to rank and to search by."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self._level, self._groups = expansion, expansion.level, []
        for group, weights in zip(expansion.groups, expansion.weights, strict=True):
            step = math.ceil(len(group.kept) / _FEW_DRAWS)
            self._groups.append((group.predictive(slice(step // 2, None, step)), weights[step // 2 :: step]))

    def mean(self, x: Tensor) -> Tensor:
        """`(m, k)` at `(m, D)` points."""
        if (own := self._expansion).fit.further is not None:
            means = x.new_empty(len(x), len(own.modes))
            for rows, part in by_group(own.alone(_FEW_DRAWS), x):
                means[rows] = FewDraws(own.of(part)).mean(x[rows])
            return means
        return torch.cat([means_at(each, x, self._level, weights).mean(0) for each, weights in self._groups], -1)

    def moved(self, x: Tensor, scores: Tensor) -> Tensor:
        """The same, moved by `(m, k)` standard deviations."""
        found = [moments_at(each, x, self._level, weights) for each, weights in self._groups]
        mean = torch.cat([means.mean(0) for means, _ in found], -1)
        variance = torch.cat([means.var(0, correction=0) + sds.square().mean(0) for means, sds in found], -1)
        return mean + scores * variance.sqrt()


def expansions(fit: Fit, level: int) -> list[Expansion]:
    """Of the scalar outputs, and then of the curves."""
    found, where = [], (fit, level)
    for output in fit.outputs:
        centre, scale = (each[level, None] for each in output.scaling)
        weights = [output.weights[..., None]]
        found.append(Expansion(output.name, [output.name], *where, [output], weights, centre, scale[None]))
    for curve in fit.curves:
        shape = curve.basis.centre[level], curve.basis.modes[level]
        found.append(Expansion(curve.name, curve.columns, *where, curve.groups, curve.group_weights, *shape, curve))
    return found
