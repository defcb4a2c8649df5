"""One output's posterior as a single Gaussian process, with the mean and covariance of the mixture over its draws.

Its covariance is the draws' mean covariance plus the covariance of their means. A run that it is conditioned on
therefore also settles some of the disagreement between draws, which conditioning each draw by itself would not.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.predictive import Predictive, chunk_rows
from mfgp_embed.inference.draws import evenly_spaced
from mfgp_embed.surrogate.output import FittedOutput


class Points(NamedTuple):
    """Some points, with what their covariances with any others are made from, for S draws and n runs."""

    x: Tensor  # (..., m, D), standardised
    levels: Tensor  # (..., m)
    mean: Tensor  # (..., m)
    disagreement: Tensor  # (..., m, S): each draw's mean less `mean`, over sqrt(S)
    explained: Tensor  # (..., m, S n): each draw's whitened covariance with the runs, over sqrt(S)

    def join(self, other: "Points") -> "Points":
        """These points and then the others. Neither may have batch dimensions."""
        return Points(*map(torch.cat, zip(self, other, strict=True)))


class AveragedProcess:
    """Takes raw inputs, gives values in each level's standardised units, and is differentiable in the inputs.

    :param draws: use at most this many of the draws that predictions mix, evenly spaced.
    """

    def __init__(self, output: FittedOutput, draws: int | None = None) -> None:
        total = len(output.kept)
        chosen = evenly_spaced(total, draws or total, output.kept.device).tolist()
        self.output = output
        self._weights = output.weights[chosen]
        self._factors = torch.stack([output.predictive(draw).factor for draw in chosen])
        self._vectors, self._projections = (each.flatten(0, 1)[output.kept[chosen]] for each in output.draws[:2])
        self._chosen = chosen
        self.noise = output.model.noise(self._vectors).mean(0)
        # The default kernel takes all draws as one batch, which is several times faster at a few points.
        self._together = None
        if output.model.base is None:
            self._together = Predictive(output.model, output.runs, self._vectors, self._projections)

    def at(self, x: Tensor, levels: int | Tensor) -> Points:
        """Prepare `(..., m, D)` raw inputs, at one level or at `(..., m)` of them."""
        x, shape, runs = self.output.input_scaling(x), x.shape[:-1], self.output.runs
        levels = torch.as_tensor(levels, device=x.device).expand(shape)
        count, size = len(self._chosen), chunk_rows(self._weights.numel())
        means, explained = [], []
        for rows, index in zip(x.flatten(0, -2).split(size), levels.flatten().split(size), strict=True):
            cross = self._prior(rows, index, runs.x, runs.levels).mT
            means.append((self._weights[:, None] @ cross)[:, 0].mT)
            whitened = torch.linalg.solve_triangular(self._factors, cross, upper=False)
            explained.append(whitened.permute(2, 0, 1).flatten(1) / math.sqrt(count))
        each = torch.cat(means).unflatten(0, shape)
        mean = each.mean(-1)
        disagreement = (each - mean[..., None]) / math.sqrt(count)
        return Points(x, levels, mean, disagreement, torch.cat(explained).unflatten(0, shape))

    def covariance(self, a: Points, b: Points) -> Tensor:
        """`(..., m, k)` between m and k points."""
        size = chunk_rows(len(self._chosen) * b.levels.numel())
        parts = zip(a.x.split(size, -2), a.levels.split(size, -1), strict=True)
        prior = torch.cat([self._prior(x, levels, b.x, b.levels).mean(-3) for x, levels in parts], -2)
        return prior - a.explained @ b.explained.mT + a.disagreement @ b.disagreement.mT

    def variance(self, points: Points) -> Tensor:
        """`(..., m)`, which rounding can leave just below zero."""
        return self.prior_variance(points) - points.explained.square().sum(-1) + points.disagreement.square().sum(-1)

    def prior_variance(self, points: Points) -> Tensor:
        """`(..., m)` before any run is seen, which sets the size of the rounding in the rest."""
        return self._prior(points.x, points.levels, points.x, points.levels, diag=True).mean(-2)

    def _prior(self, x1: Tensor, levels1: Tensor, x2: Tensor, levels2: Tensor, diag: bool = False) -> Tensor:
        """`(..., S, m, k)`, or `(..., S, m)` with `diag`."""
        if self._together is not None:
            return self._together.prior(
                x1.unsqueeze(-3), levels1.unsqueeze(-2), x2.unsqueeze(-3), levels2.unsqueeze(-2), diag
            )
        each = [self.output.predictive(draw).prior(x1, levels1, x2, levels2, diag) for draw in self._chosen]
        return torch.stack(each, -2 if diag else -3)
