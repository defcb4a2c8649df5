"""One output's posterior as a single Gaussian process, with the mean and covariance of the mixture over its draws.

Its covariance is the draws' mean covariance plus the covariance of their means. A run that it is conditioned on
therefore also settles some of the disagreement between draws, which conditioning each draw by itself would not.
Under an output transform, each draw keeps its exact mean and variance in the user's units, and its correlations on
the process's scale.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.mixture import LEAST_SD, moments
from mfgp_embed.gp.predictive import chunk_rows
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.model.model import Features
from mfgp_embed.surrogate.output import FittedOutput


class Points(NamedTuple):
    """Some points, with what their covariances with any others are made from, for S draws and n runs."""

    x: Tensor  # (..., m, D)
    levels: Tensor  # (..., m)
    mean: Tensor  # (..., m)
    noise: Tensor  # (..., m): the variance that a run there adds
    noise_mean: Tensor  # (..., m): what it adds to the mean, which is zero unless the output is transformed
    prior_variance: Tensor  # (..., m)
    stretch: Tensor  # (..., m, S): each draw's standard deviation over that on the process's scale, over sqrt(S)
    disagreement: Tensor  # (..., m, S): each draw's mean less `mean`, over sqrt(S)
    explained: Tensor  # (..., m, S n): each draw's whitened covariance with the runs, times `stretch`

    def join(self, other: "Points") -> "Points":
        """These points and then the others. Neither may have batch dimensions."""
        return Points(*map(torch.cat, zip(self, other, strict=True)))


class AveragedProcess:
    """Takes raw inputs, gives values in each level's standardised units, and is differentiable in the inputs.

    :param draws: use at most this many of the draws that predictions mix, evenly spaced.
    :ivar noise: `(L,)` each level's typical noise variance.
    """

    def __init__(self, output: FittedOutput, draws: int | None = None) -> None:
        self.output, thinned = output, output.thinned(draws or len(output.kept))
        self._process, self._count = thinned.predictive(slice(None)), len(thinned.kept)
        _ = self._process.factor  # every question needs it, and copies of the process then share it
        self.noise = (output.noise_sd_draws.flatten(0, 1)[thinned.kept] / output.scaling.scale).square().mean(0)

    def at(self, x: Tensor, levels: int | Tensor) -> Points:
        """Prepare `(..., m, D)` raw inputs, at one level or at `(..., m)` of them."""
        shape, size = x.shape[:-1], 4 * chunk_rows(self._process.weights.numel())
        levels = torch.as_tensor(levels, device=x.device).expand(shape)
        pieces = map(self._at, x.flatten(0, -2).split(size), levels.flatten().split(size))
        return Points(x, levels, *(torch.cat(each).unflatten(0, shape) for each in zip(*pieces, strict=True)))

    def _at(self, x: Tensor, levels: Tensor) -> tuple[Tensor, ...]:
        process, root, (centre, scale) = self._process, math.sqrt(self._count), self.output.scaling
        points = process.embed(x, levels)
        cross, prior = process.with_runs(points), process.between(points, points, diag=True)
        whitened = process.whiten(cross)
        sd = (prior - whitened.square().sum(-1)).clamp_min(LEAST_SD**2).sqrt()
        transform, latent = process.transform.at(levels), process.mean_from(cross)

        def standardised(sd: Tensor) -> tuple[Tensor, Tensor]:
            means, sds = moments(transform, latent, sd)
            return ((means - centre[levels]) / scale[levels]).mT, (sds / scale[levels]).mT

        (means, sds), own_noise = standardised(sd), process.run_noise(latent, levels)
        mean, stretch = means.mean(-1), sds / sd.mT / root
        if transform.is_affine:
            noise, noise_mean = (stretch.square() * own_noise.mT).sum(-1), torch.zeros_like(mean)
        else:
            of_runs, run_sds = standardised((sd.square() + own_noise).sqrt())
            spread = of_runs.var(-1, correction=0) - means.var(-1, correction=0)
            noise = ((run_sds.square() - sds.square()).mean(-1) + spread).clamp_min(0)
            noise_mean = of_runs.mean(-1) - mean
        prior, explained = (stretch.square() * prior.mT).sum(-1), whitened.transpose(0, 1) * stretch.unsqueeze(-1)
        return mean, noise, noise_mean, prior, stretch, (means - mean[:, None]) / root, explained.flatten(1)

    def covariance(self, a: Points, b: Points) -> Tensor:
        """`(..., m, k)` between m and k points."""
        size, right = chunk_rows(self._count * b.levels.numel()), self._embed(b.x, b.levels, b.stretch)
        parts = zip(a.x.split(size, -2), a.levels.split(size, -1), a.stretch.split(size, -2), strict=True)
        prior = torch.cat([self._process.between(self._embed(*part), right).sum(-3) for part in parts], -2)
        return prior - a.explained @ b.explained.mT + a.disagreement @ b.disagreement.mT

    def variance(self, points: Points) -> Tensor:
        """`(..., m)`, which rounding can leave just below zero."""
        return points.prior_variance - points.explained.square().sum(-1) + points.disagreement.square().sum(-1)

    def means_with(self, points: Points, weights: Tensor) -> Tensor:
        """`(..., m, k)` means of k untransformed functions with this covariance and `(S, n, k)` weights K^-1 y."""
        weights = weights[evenly_spaced(len(weights), self._count, weights.device)]
        return points.explained @ (self._process.factor.mT @ weights).flatten(0, 1) / math.sqrt(self._count)

    def _embed(self, x: Tensor, levels: Tensor, stretch: Tensor) -> list[Features]:
        """The terms with an axis of S draws before that of the points."""
        terms = self._process.embed(x.unsqueeze(-3), levels.unsqueeze(-2))
        return [each._replace(weights=each.weights * stretch.mT.unsqueeze(-2)) for each in terms]
