"""One fitted output: its draws, and its predictions in the user's units. Everything here is torch."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.gp.model import Model
from mfgp_embed.gp.predictive import Predictive, chunk_rows, stable_cholesky
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.draws import Draws
from mfgp_embed.surrogate.mixture import Mixture
from mfgp_embed.surrogate.scaling import InputScaling, OutputScaling
from mfgp_embed.surrogate.subspace import Subspace, to_raw

# Cholesky factors are kept between calls up to this many bytes, and computed afresh beyond it.
_FACTOR_BYTES = 2**28
# Points whose means and variances under every draw are held at a time.
_MIXTURE_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class FittedOutput:
    """An output's posterior. Inputs `x` are raw, `(m, D)` and float64, and `level` is an index.

    :param runs: standardised.
    :param draws: all of them, with one output.
    :param kept: `(S,)` the draws that predictions mix, as indices into the chains laid end to end.
    :param weights: `(S, n)`, K^-1 y for each of those.
    :param notes: what the summary says of the inference.
    """

    name: str
    model: Model
    runs: Runs
    input_scaling: InputScaling
    scaling: OutputScaling
    draws: Draws
    kept: Tensor
    weights: Tensor
    subspace: Subspace
    notes: dict[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_predictives"}

    @property
    def rho_draws(self) -> Tensor:
        """`(chains, draws, L - 1)`. A linear rho is given at the centre of the inputs."""
        return self.model.rho(self.draws.vectors) * self.scaling.rho_unit

    @property
    def noise_sd_draws(self) -> Tensor:
        """`(chains, draws, L)`."""
        return self.model.noise(self.draws.vectors).sqrt() * self.scaling.scale

    def raw_directions(self, count: int | None = None) -> Tensor:
        """`(D, count)` leading directions for raw inputs; by default as many as the model has."""
        return to_raw(self.subspace.directions[:, : count or self.model.dim], self.input_scaling.gain)

    def predictive(self, draw: int) -> Predictive:
        """The standardised process at one of the S draws."""
        cache: dict[int, Predictive] = vars(self).setdefault("_predictives", {})
        if draw in cache:
            return cache[draw]
        vector, projection = (each.flatten(0, 1)[self.kept[draw]] for each in self.draws[:2])
        predictive = Predictive(self.model, self.runs, vector, projection, weights=self.weights[draw])
        if (len(cache) + 1) * 8 * len(self.runs) ** 2 <= _FACTOR_BYTES:
            cache[draw] = predictive
        return predictive

    def predictives(self) -> Iterator[Predictive]:
        """The standardised process at each of the S draws."""
        return map(self.predictive, range(len(self.kept)))

    def mean(self, x: Tensor, level: int) -> Tensor:
        """`(m,)`, which needs no factorisation."""
        total = x.new_zeros(len(x))
        for rows, part in zip(x.split(_MIXTURE_ROWS), total.split(_MIXTURE_ROWS), strict=True):
            chunks = self._chunks(rows)
            for predictive in self.predictives():
                part += torch.cat([predictive.mean(chunk, level) for chunk in chunks])
        return self.scaling.centre[level] + self.scaling.scale[level] * total / len(self.kept)

    def mixtures(self, x: Tensor, level: int, noise: bool) -> Iterator[Mixture]:
        """The predictive distribution, for one stretch of the rows after another."""
        for rows in x.split(_MIXTURE_ROWS):
            chunks, (means, variances) = self._chunks(rows), x.new_empty(2, len(self.kept), len(rows))
            for draw, predictive in enumerate(self.predictives()):
                moments = zip(*(predictive.marginal(chunk, level) for chunk in chunks), strict=True)
                means[draw], variances[draw] = map(torch.cat, moments)
                if noise:
                    variances[draw] += predictive.noise[level]
            scale = self.scaling.scale[level]
            yield Mixture(self.scaling.centre[level] + scale * means, scale * variances.sqrt())

    def sample(self, x: Tensor, level: int, noise: bool, count: int, generator: torch.Generator) -> Tensor:
        """`(m, count)` joint samples, each from a draw chosen at random."""
        chosen = torch.randint(len(self.kept), (count,), generator=generator, device=x.device)
        samples = torch.randn(len(x), count, generator=generator, dtype=x.dtype, device=x.device)
        for draw in chosen.unique().tolist():
            predictive = self.predictive(draw)
            mean, covariance = predictive.joint(self.input_scaling(x), level)
            if noise:
                covariance.diagonal().add_(predictive.noise[level])
            samples[:, chosen == draw] = mean[:, None] + _root(covariance) @ samples[:, chosen == draw]
        return self.scaling.centre[level] + self.scaling.scale[level] * samples

    def mean_gradient(self, x: Tensor, level: int) -> Tensor:
        """`(m, D)`."""
        chunks, total = self._chunks(x), torch.zeros_like(x)
        for predictive in self.predictives():
            total += torch.cat([predictive.mean_gradient(chunk, level) for chunk in chunks])
        return total * self.input_scaling.gain * (self.scaling.scale[level] / len(self.kept))

    def _chunks(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.input_scaling(x).split(chunk_rows(len(self.runs)))


def _root(covariance: Tensor) -> Tensor:
    """A square root of a covariance that rounding may have left indefinite, as at noise-free runs."""
    try:
        return stable_cholesky(covariance)
    except torch.linalg.LinAlgError:
        values, vectors = torch.linalg.eigh(covariance)
        return vectors * values.clamp_min(0).sqrt()
