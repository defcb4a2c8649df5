"""Outputs as processes that a search can use: one for a scalar or a curve's column, or several for a whole curve.

The coefficients of a curve's group are independent and share a covariance, so any combination of them with unit norm
has that covariance too. One process per group therefore does the work of one per coefficient.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.surrogate.averaged import AveragedProcess, Points
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.scaling import OutputScaling

# A group that has no part in a column is given this share of its spread, which keeps the scaling finite.
_LEAST_SHARE = 1e-12


class SmoothProcess(AveragedProcess):
    """An output without the white term of its exact runs, which here counts as their noise.

    No run tells of that term at another design, so a search that saw it would go on running beside the best one.

    :ivar left_out: that term's variance at the top level.
    """

    def __init__(self, output: FittedOutput, draws: int) -> None:
        runs, self._top = output.runs, torch.tensor(output.model.num_levels - 1)
        super().__init__(replace(output, runs=replace(runs, exact=None)), draws)
        is_exact = runs.exact is not None and runs.exact[runs.levels == self._top].any()
        self.left_out = float(self.noise[-1]) if is_exact else 0.0

    def standardised(self, values: Tensor) -> Tensor:
        """Top-level values in this process's units."""
        return self.output.scaling(values, self._top)


class ColumnProcess:
    """One column of a curve, less its centre and over its spread, with the methods of `SmoothProcess`.

    A run at any level gives the whole curve. So at every level this is the combination of that level's coefficients
    that makes up the column at the top level, since that is the part of a cheap run which tells of the top.

    :ivar left_out: the variance of the white terms and of what the basis leaves out, which no run removes.
    """

    def __init__(self, curve: FittedCurve, column: int, draws: int) -> None:
        basis, self._logged = curve.basis, curve.logged
        self._centre, left_out = basis.centre[-1, column], basis.left_out_variance[-1, column]
        spread = (basis.modes[-1, :, column].square().sum() + left_out).sqrt()
        self._spread = spread.where(spread > 0, 1.0)
        self._parts = []
        for group, weights, modes in zip(curve.groups, curve.group_weights, _top_modes(curve), strict=True):
            loadings = modes[:, column] / self._spread
            share = loadings.norm().clamp_min(_LEAST_SHARE)
            self._parts.append(_scaled(replace(group, weights=weights @ (loadings / share)), share, draws))
        self.noise = torch.stack([part.noise for part in self._parts]).sum(0)
        self.left_out = float(left_out / self._spread**2) + sum(part.left_out for part in self._parts)

    def standardised(self, values: Tensor) -> Tensor:
        """Values of the column in this process's units. Those that have no logarithm are NaN or minus infinity."""
        return ((values.log() if self._logged else values) - self._centre) / self._spread

    def at(self, x: Tensor, levels: int | Tensor) -> Points:
        """The groups' moments add up, and the factors of their covariances stand side by side."""
        each = [part.at(x, levels) for part in self._parts]
        self._widths = {name: [getattr(points, name).shape[-1] for points in each] for name in _FACTORS}
        found = {name: torch.cat([getattr(points, name) for points in each], -1) for name in _FACTORS}
        found |= {name: torch.stack([getattr(points, name) for points in each]).sum(0) for name in _MOMENTS}
        return each[0]._replace(**found)

    def covariance(self, a: Points, b: Points) -> Tensor:
        """`(..., m, k)` between m and k points."""
        each = zip(self._parts, self._split(a), self._split(b), strict=True)
        return torch.stack([part.covariance(left, right) for part, left, right in each]).sum(0)

    def variance(self, points: Points) -> Tensor:
        """`(..., m)`."""
        return self._parts[0].variance(points)

    def _split(self, points: Points) -> list[Points]:
        pieces = zip(*(getattr(points, name).split(self._widths[name], -1) for name in _FACTORS), strict=True)
        return [points._replace(**dict(zip(_FACTORS, own, strict=True))) for own in pieces]


_MOMENTS, _FACTORS = ("mean", "noise", "noise_mean", "prior_variance"), ("stretch", "disagreement", "explained")


def whole_curve(curve: FittedCurve, draws: int) -> list[SmoothProcess]:
    """A process per group. Their variances add up to the curve's, over all its columns and relative to its spread."""
    sizes = torch.stack([modes.norm() for modes in _top_modes(curve)])
    shares = (sizes / sizes.norm()).nan_to_num().clamp_min(_LEAST_SHARE)
    return [_scaled(group, share, draws) for group, share in zip(curve.groups, shares, strict=True)]


def _top_modes(curve: FittedCurve) -> tuple[Tensor, ...]:
    return curve.basis.modes[-1].split([weights.shape[-1] for weights in curve.group_weights])


def _scaled(coefficient: FittedOutput, share: Tensor, draws: int) -> SmoothProcess:
    """The process of `share` times the coefficient."""
    scale = torch.ones_like(coefficient.scaling.scale) / share
    return SmoothProcess(replace(coefficient, scaling=OutputScaling(0 * scale, scale)), draws)
