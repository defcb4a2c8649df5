"""One fitted curve, and its predictions in the user's units."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.model.transform import Map
from mfgp_embed.surrogate.curves.basis import Basis
from mfgp_embed.surrogate.output import FittedOutput

_GRADIENT_ROWS = 32  # points whose graph autograd holds at a time


@dataclass(frozen=True, eq=False)
class Logarithm(Map):
    """The scale of a curve under `output_transform="log"`."""

    is_affine: ClassVar[bool] = False

    def __call__(self, raw: Tensor, prepared: Any = None) -> Tensor:
        return raw.clamp_min(torch.finfo(raw.dtype).tiny).log()

    def with_log_slope(self, raw: Tensor, prepared: Any = None) -> tuple[Tensor, Tensor]:
        return self(raw), -self(raw)

    def inverse(self, values: Tensor) -> Tensor:
        return values.exp()


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """The posterior of a curve of P columns. Its methods are those of `FittedOutput`, with an axis of P after that of
    the points. At each column the prediction is normal, with the mean and variance of the mixture over the draws.

    :param name: the pattern.
    :param logged: whether the basis is one of the curve's logarithm.
    :param groups: each is a coefficient, with those that share its covariance as its runs' companions.
    :param overall: its subspace, dimension and notes describe the whole curve. It is not for predictions.
    """

    name: str
    columns: list[str]
    basis: Basis
    logged: bool
    groups: list[FittedOutput]
    overall: FittedOutput

    @property
    def group_weights(self) -> list[Tensor]:
        """Each group's `all_weights`."""
        return [group.all_weights for group in self.groups]

    @property
    def transform(self) -> Map:
        """From the user's units to those of the basis."""
        like = self.basis.centre
        return (Logarithm if self.logged else Map)(like.new_zeros(1), like.new_ones(1))

    def thinned(self, most: int) -> "FittedCurve":
        """The curve with at most this many draws of each group."""
        return replace(self, groups=[group.thinned(most) for group in self.groups])

    def coefficients(self) -> list[FittedOutput]:
        """Each coefficient as an output of its own."""
        found = []
        for group in self.groups:
            values = [group.runs.y, *([] if group.runs.companions is None else group.runs.companions.T)]
            for y, own in zip(values, group.all_weights.unbind(-1), strict=True):
                runs = replace(group.runs, y=y, companions=None)
                found.append(replace(group, runs=runs, weights=own, companion_weights=None))
        return found

    def coefficient_moments(self, x: Tensor, level: int, noise: bool) -> Tensor:
        """`(2, m, k)` the coefficients' means and variances."""
        return torch.cat([_moments(group, x, level, noise) for group in self.groups], -1)

    def mixture(self, x: Tensor, level: int, noise: bool, se: Tensor | None = None) -> Mixture:
        """The distribution of the m P values, point by point."""
        means, variances = self.coefficient_moments(x, level, noise)
        return self.mixture_of(means, variances, level, noise, se)

    def mixture_of(
        self, means: Tensor, variances: Tensor, level: int, noise: bool, se: Tensor | None = None
    ) -> Mixture:
        """The same, from the coefficients' `(m, k)` moments."""
        modes = self.basis.modes[level]
        mean = self.basis.centre[level] + means @ modes
        variance = variances @ modes.square() + self.basis.left_out_variance[level]
        if noise:
            variance = variance + self._errors(mean, level, se).square()
        return Mixture(mean.view(1, -1), variance.sqrt().view(1, -1), self.transform)

    def mean(self, x: Tensor, level: int, noise: bool = False, se: Tensor | None = None) -> Tensor:
        """`(m, P)`."""
        return self.mixture(x, level, noise, se).mean.view(len(x), len(self.columns))

    def mean_gradient(self, x: Tensor, level: int) -> Tensor:
        """`(m, P, D)`."""
        found, modes = [], self.basis.modes[level]
        for rows in x.split(_GRADIENT_ROWS):
            gradient = modes.mT @ self._jacobian(rows, level, 0)
            if self.logged:  # the mean is exp(m + v / 2)
                gradient = gradient + modes.square().mT @ self._jacobian(rows, level, 1) / 2
                gradient = gradient * self.mean(rows, level).unsqueeze(-1)
            found.append(gradient)
        return torch.cat(found)

    def sample(
        self, x: Tensor, level: int, noise: bool, count: int, generator: torch.Generator, se: Tensor | None = None
    ) -> Tensor:
        """`(m, P, count)` whole curves, which are joint over the points."""
        coefficients = [group.sample(x, level, noise, count, generator, x.new_zeros(len(x))) for group in self.groups]
        curves = self.basis.centre[level] + torch.cat(coefficients, 1).permute(2, 0, 1) @ self.basis.modes[level]
        curves += self.basis.sample_left_out(level, (count, len(x)), generator)
        if noise:
            curves += self._errors(curves.mean(0), level, se) * torch.empty_like(curves).normal_(generator=generator)
        return self.transform.inverse(curves).permute(1, 2, 0)

    def _errors(self, mean: Tensor, level: int, se: Tensor | None) -> Tensor:
        """New runs' standard errors on the basis's scale."""
        if se is None:
            return self.basis.se[level]
        return self.transform.spread(self.transform.inverse(mean), se).where(se.isfinite(), self.basis.se[level])

    @torch.enable_grad()
    def _jacobian(self, x: Tensor, level: int, moment: int) -> Tensor:
        """`(m, k, D)` of the coefficients' means, or with a `moment` of 1 their variances."""
        x, rows = x.detach().requires_grad_(), []
        for group in self.groups:
            values = _moments(group, x, level, False)[moment]
            rows += [torch.autograd.grad(own.sum(), x, retain_graph=True)[0] for own in values.T]
        return torch.stack(rows, 1)


def _moments(group: FittedOutput, x: Tensor, level: int, noise: bool) -> Tensor:
    """`(2, m, coefficients)` of one group. A run's standard errors count at the curve's columns instead."""
    means, variances = group.latent(x, level, noise, x.new_zeros(len(x)))
    mean = means.mean(0)
    return torch.stack([mean, (variances.unsqueeze(-1) + (means - mean).square()).mean(0)])
