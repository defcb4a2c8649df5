"""One fitted output: its draws, and its predictions in the user's units. Everything here is torch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.gp.predictive import Predictive, chunk_rows, draws_at_a_time
from mfgp_embed.gp.runs import Runs, evenly_spaced
from mfgp_embed.inference.draws import Draws
from mfgp_embed.inference.intervals import chain_interval
from mfgp_embed.model.model import Model
from mfgp_embed.model.parameters import Values
from mfgp_embed.surrogate.scaling import InputScaling, OutputScaling, constant_levels
from mfgp_embed.surrogate.subspace import Subspace, to_raw

# Cholesky factors and the runs' features are kept between calls up to about this many bytes, and beyond it are
# computed afresh.
_CACHE_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class FittedOutput:
    """An output's posterior. Inputs `x` are raw, `(m, D)` and float64, and `level` is an index. With `noise`, an
    answer describes new runs, whose `(m,)` standard errors `se` may be given.

    :param dim: the number of directions in use, which may be fewer than the columns of the model's W.
    :param draws: all of them, with one output.
    :param kept: `(S,)` the draws that predictions mix, as indices into the chains laid end to end.
    :param weights: `(S, n)`, K^-1 y for each of those.
    :param notes: what the summary says of the inference.
    :param tuning: that of the chains, for a warm start.
    :param companion_weights: `(S, n, k - 1)` the weights of the runs' `companions`, if they have any.
    """

    name: str
    model: Model
    runs: Runs
    input_scaling: InputScaling
    scaling: OutputScaling
    dim: int
    draws: Draws
    kept: Tensor
    weights: Tensor
    subspace: Subspace
    notes: dict[str, Any]
    tuning: dict[str, Tensor] = field(default_factory=dict)
    companion_weights: Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_batches"}

    @property
    def all_weights(self) -> Tensor:
        """`(S, n, k)` those of the k functions that have this covariance: y, and then any companions."""
        weights = self.weights.unsqueeze(-1)
        return weights if self.companion_weights is None else torch.cat([weights, self.companion_weights], -1)

    @property
    def rho_draws(self) -> Tensor:
        """`(chains, draws, L - 1)`. A linear rho is given at the centre of the inputs."""
        return self.draws.rho[:, :, 0]

    @property
    def rho_interval(self) -> list[list[float]]:
        """The ends for each link. A model of an earlier format has those that it was fitted with in its notes."""
        return self.notes.get("rho_interval") or chain_interval(self.rho_draws.cpu().numpy()).T.tolist()

    @property
    def noise_sd_draws(self) -> Tensor:
        """`(chains, draws, L)`."""
        return self.draws.noise_sd[:, :, 0]

    @property
    def values(self) -> Values:
        """The hyperparameters of the S draws."""
        return self.model.layout.values(self.draws.vectors.flatten(0, 1)[self.kept])

    @property
    def all_values(self) -> Values:
        """The hyperparameters of all draws, with the chains laid end to end."""
        return self.model.layout.values(self.draws.vectors.flatten(0, 1))

    @property
    def suspects(self) -> Tensor:
        """`(n,)` whether each run is an outlier in most draws."""
        switches = self.all_values.get("outlier")
        return torch.zeros_like(self.runs.levels, dtype=torch.bool) if switches is None else switches.mean(0) > 0.5

    @property
    def varies(self) -> bool:
        """Whether the runs show the top level to change with the inputs. If not, no input can be said to matter."""
        return self.varies_at(self.model.num_levels - 1)

    def varies_at(self, level: int) -> bool:
        """The same for any level. One with runs at fewer than two points takes its answer from the others."""
        runs, count = self.runs, self.model.num_levels
        spread = [k for k in range(count) if len(x := runs.x[runs.levels == k]) and (x != x[0]).any()]
        varying = set(spread) - set(constant_levels(runs.y, runs.levels, count))
        # A constant cheap level was left out of the runs, and the rho above it set to zero.
        left_out = level < count - 1 and not (runs.levels == level).any() and not self.rho_draws[..., level].any()
        return level in varying if level in spread else bool(varying) and not left_out

    def raw_directions(self, count: int | None = None) -> Tensor:
        """`(D, count)` leading directions for raw inputs; by default as many as are in use."""
        return to_raw(self.subspace.directions[:, : count or self.dim], self.input_scaling.gain)

    def thinned(self, most: int) -> "FittedOutput":
        """The output with at most this many of its draws, evenly spaced, for predictions at less cost."""
        if len(self.kept) <= most:
            return self
        chosen, others = evenly_spaced(len(self.kept), most, self.kept.device), self.companion_weights
        others = None if others is None else others[chosen]
        return replace(self, kept=self.kept[chosen], weights=self.weights[chosen], companion_weights=others)

    def given(self, runs: Runs) -> "FittedOutput":
        """The same draws, conditioned on other runs."""
        unsolved, weights, others = replace(self, runs=runs, weights=self.weights[:, :0]), [], []
        for batch in unsolved.batches():
            weights.append(batch.weights)
            others += [] if runs.companions is None else [torch.cholesky_solve(runs.companions, batch.factor)]
        solved = replace(unsolved, weights=torch.cat(weights), companion_weights=torch.cat(others) if others else None)
        vars(solved)["_batches"] = vars(unsolved)["_batches"]  # they hold the factors
        return solved

    def predictive(self, draws: int | slice) -> Predictive:
        """The process at one of the S draws, or at a batch of them."""
        vector, projection = (each.flatten(0, 1)[self.kept[draws]] for each in self.draws[:2])
        return Predictive(
            self.model, self.runs, vector, projection, self.weights[draws] if self.weights.numel() else None
        )

    def batches(self) -> Iterator[Predictive]:
        """The process at all S draws, a few at a time."""
        cache: dict[int, Predictive] = vars(self).setdefault("_batches", {})
        size, n = draws_at_a_time(self.runs), self.runs.size
        each_bytes = 8 * n * (n + 5 * self.model.num_levels * self.model.input_dim)
        for first in range(0, len(self.kept), size):
            batch = cache.get(first) or self.predictive(slice(first, first + size))
            if (first + size) * each_bytes <= _CACHE_BYTES:
                cache[first] = batch
            yield batch

    def mean(self, x: Tensor, level: int, noise: bool = False, se: Tensor | None = None) -> Tensor:
        """`(m,)`. Only under a transform of the output does it need a factorisation, or depend on the `noise`."""
        if noise and not self.model.output(self.values).is_affine:
            return self.mixture(x, level, noise, se).mean
        return self._average(x, lambda batch, rows: batch.expected(rows, level).sum(0))

    def mean_gradient(self, x: Tensor, level: int) -> Tensor:
        """`(m, D)`."""

        @torch.enable_grad()
        def gradient(batch: Predictive, rows: Tensor) -> Tensor:
            rows = rows.detach().requires_grad_()
            return torch.autograd.grad(batch.expected(rows, level).sum(), rows)[0]

        return self._average(x, gradient)

    def latent(self, x: Tensor, level: int, noise: bool, se: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """On the process's scale, each draw's `(S, m, k)` means of the k functions, and their `(S, m)` variances."""
        means, variances, left = [], [], self.all_weights
        for batch in self.batches():
            own, left = left[: len(batch.weights)], left[len(batch.weights) :]
            pieces = (batch.cross_and_variance(rows, level) for rows in self._chunks(x))
            found = [(cross @ own, variance) for cross, variance in pieces]
            mean, variance = (torch.cat(each, 1) for each in zip(*found, strict=True))
            means.append(mean)
            variances.append(variance + batch.run_noise(mean[..., 0], level, se) if noise else variance)
        return torch.cat(means), torch.cat(variances)

    def mixture(self, x: Tensor, level: int, noise: bool, se: Tensor | None = None) -> Mixture:
        """The predictive distribution."""
        means, variances = self.latent(x, level, noise, se)
        return Mixture(means[..., 0], variances.sqrt(), self.model.output(self.values).at(level))

    def sample(
        self, x: Tensor, level: int, noise: bool, count: int, generator: torch.Generator, se: Tensor | None = None
    ) -> Tensor:
        """`(m, k, count)` samples of the k functions. Each is joint over the points, and from a random draw."""
        weights = self.all_weights
        chosen = torch.randint(len(self.kept), (count,), generator=generator, device=x.device)
        samples = x.new_empty(count, len(x), weights.shape[-1]).normal_(generator=generator)
        for draw in chosen.unique().tolist():
            process = self.predictive(draw)
            means = process.with_runs(process.embed(x, level)) @ weights[draw]
            factor = process.joint(x, level, process.run_noise(means[:, 0], level, se) if noise else 0.0)[1]
            deviations = torch.einsum("ij,cjk->cik", factor, samples[chosen == draw])
            samples[chosen == draw] = process.transform.at(level).inverse(means + deviations)
        return samples.permute(1, 2, 0)

    def _average(self, x: Tensor, summed: Callable[[Predictive, Tensor], Tensor]) -> Tensor:
        """The mean over the draws of something that `summed` adds up over a batch of them."""
        each = (torch.cat([summed(batch, rows) for rows in self._chunks(x)]) for batch in self.batches())
        return sum(each, x.new_zeros(())) / len(self.kept)

    def _chunks(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split(chunk_rows(max(self.runs.size, 2 * self.model.input_dim)))
