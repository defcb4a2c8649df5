"""A fitted surrogate as a BoTorch model. It is imported late, since BoTorch changes GPyTorch's settings."""

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from mfgp_embed.data.arrays import whole_number
from mfgp_embed.errors import DataError
from mfgp_embed.gp.level_column import read_levels
from mfgp_embed.gp.linear_algebra import stable_cholesky
from mfgp_embed.surrogate.averaged import AveragedProcess, Points
from mfgp_embed.surrogate.devices import copy_to
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.training_data import TrainingData

# This share of the prior variance covers the rounding. GPyTorch's own jitter is absolute, and would depend on units.
_NUGGET = 1e-13
# BoTorch scores thousands of batches in one call, so they are taken about this many points at a time.
_POINTS_AT_A_TIME = 512


class _Observed(NamedTuple):
    """Runs that were added after the fit, in raw units."""

    X: Tensor  # (..., k, columns)
    Y: Tensor  # (..., k, m)
    noise: Tensor  # (..., k, m) variances, with NaN for the fitted noise


class _Unfloored:
    """GPyTorch raises any variance to 1e-10, which is far too much for an output in small units."""

    @property
    def variance(self) -> Tensor:
        with gpytorch.settings.min_variance(double_value=sys.float_info.min):
            return super().variance  # type: ignore[misc]


class _Normal(_Unfloored, MultivariateNormal):
    """The distribution of one output."""


class _MultitaskNormal(_Unfloored, MultitaskMultivariateNormal):
    """The distribution of several."""


class BoTorchModel(Model, FantasizeMixin):
    """The Gaussian process with the mean and covariance of the mixture over draws. Outputs are independent.

    `MultiFidelityGP.to_botorch` makes one. Inputs and outputs are in raw units, and results are float64.
    `to(device)` moves a copy of the fit, and leaves the estimator where it is.
    """

    likelihood = None  # `fantasize` looks here for fixed noise

    def __init__(
        self, processes: list[AveragedProcess], data: TrainingData, level_column: bool, seen: _Observed | None = None
    ) -> None:
        super().__init__()
        self._processes, self._data, self._level_column, self._observed = processes, data, level_column, seen

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What `to` calls, here or on a parent module. The fit is no tree of modules, so it is copied as a whole."""
        like = self._processes[0].noise
        if (device := fn(like.new_empty(0)).device) != like.device:
            self._processes, self._observed = copy_to((self._processes, self._observed), device)
        return self

    @classmethod
    def of(
        cls, fit: Fit, output: str | int | None = None, level_column: bool = False, draws: int | None = None
    ) -> Self:
        """The model of one output or of all, over at most `draws` draws of each."""
        outputs = [fit.output(each) for each in (fit.data.output_names if output is None else [output])]
        draws = None if draws is None else whole_number(draws, "draws", 1)
        return cls([AveragedProcess(each, draws) for each in outputs], fit.data, level_column)

    @property
    def num_outputs(self) -> int:
        """The number of outputs, m."""
        return len(self._processes)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless the model was conditioned on batches of observations."""
        seen = self._observed
        return torch.Size() if seen is None else torch.broadcast_shapes(*(each.shape[:-2] for each in seen))

    def posterior(  # type: ignore[override]  # BoTorch's two bases disagree; this is Model's
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint distribution at `(..., q, D)` points, or `(..., q, D + 1)` with a level column.

        :param observation_noise: describe new runs, like `predict(noise=True)`, or add these `(..., q, m)` variances.
        """
        if output_indices is not None:
            return self.subset_output(output_indices).posterior(X, None, observation_noise, posterior_transform)
        x, levels = self._split(X)
        given = observation_noise if isinstance(observation_noise, Tensor) else None
        fitted = given is None and bool(observation_noise)
        distributions = []
        for k, process in enumerate(self._processes):
            if self._observed is None:
                mean, covariance = _moments(process, x, levels, fitted)
            else:
                mean, covariance = self._given(k, x, levels, fitted)
            centre, scale = (each[levels] for each in process.output.scaling)
            covariance = covariance * scale[..., None] * scale[..., None, :]
            if given is not None:
                covariance = covariance + self._noise(levels, given)[..., k].diag_embed()
            covariance = covariance.expand(*mean.shape, -1)
            distributions.append(_Normal(centre + scale * mean, to_linear_operator(covariance)))
        several = len(distributions) > 1
        posterior = GPyTorchPosterior(
            _MultitaskNormal.from_independent_mvns(distributions) if several else distributions[0]
        )
        if posterior_transform is None:
            return posterior
        result = posterior_transform(posterior=posterior, X=X)
        if type(result) is GPyTorchPosterior and type(result.distribution) is MultivariateNormal:
            return GPyTorchPosterior(_Normal(result.distribution.mean, result.distribution.lazy_covariance_matrix))
        return result

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """A new model that has also seen `(..., k, m)` values at k points. The draws stay as they are.

        :param noise: their `(..., k, m)` variances, in place of the fitted noise.
        """
        x, levels = self._split(X)
        if Y.shape[-2:] != (X.shape[-2], self.num_outputs):
            raise DataError(f"Y must have the shape (..., {X.shape[-2]}, {self.num_outputs}), not {tuple(Y.shape)}.")
        observed = _Observed(X.to(x), Y.to(x), self._noise(levels, math.nan if noise is None else noise))
        if self._observed is not None:
            observed = _Observed(*map(_append, self._observed, observed))
        return type(self)(self._processes, self._data, self._level_column, observed)

    def subset_output(self, idcs: list[int]) -> Self:
        """The model of the outputs at these positions."""
        seen = self._observed and _Observed(self._observed.X, *(each[..., idcs] for each in self._observed[1:]))
        return type(self)([self._processes[k] for k in idcs], self._data, self._level_column, seen)

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs and the levels."""
        model = self._processes[0].output.model
        if X.ndim < 2 or X.shape[-1] != model.input_dim + self._level_column:
            meaning = "and then the level" if self._level_column else "alone; to add a level, pass level_column=True"
            raise DataError(
                f"X must have the shape (..., points, {model.input_dim + self._level_column}), not {tuple(X.shape)}. "
                f"Its columns are the {model.input_dim} inputs {meaning}."
            )
        if X.device != (device := self._processes[0].noise.device):
            raise DataError(f"X is on the device {X.device}, but the model is on {device}. Move one with to(device).")
        X = X.to(torch.float64)
        x = self._data.with_fillers(X[..., : model.input_dim])
        if self._level_column:
            return x, read_levels(X[..., -1], model.num_levels)
        return x, torch.full(X.shape[:-1], model.num_levels - 1, device=X.device)

    def _noise(self, levels: Tensor, given: float | Tensor) -> Tensor:
        """Raw variances, broadcast to `(..., q, m)`."""
        return given + levels.new_zeros((*levels.shape, self.num_outputs), dtype=torch.float64)

    def _given(self, k: int, x: Tensor, levels: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        """The standardised mean and covariance of output k, given the added runs."""
        assert self._observed is not None
        process, (X, Y, variances) = self._processes[k], self._observed
        scaling, fitted = process.output.scaling, variances[..., k].isnan()
        points, seen = process.at(x, levels), process.at(*self._split(X))
        variances = seen.noise.where(fitted, variances[..., k].nan_to_num() / scaling.scale[seen.levels].square())
        factor = stable_cholesky(_own_moments(process, seen, False)[1] + variances.diag_embed())
        gain = torch.linalg.solve_triangular(factor, process.covariance(seen, points), upper=False)
        surprise = scaling(Y[..., k], seen.levels) - seen.mean - fitted * seen.noise_mean
        surprise = torch.linalg.solve_triangular(factor, surprise[..., None], upper=False)
        mean, covariance = _own_moments(process, points, noise)
        return mean + (gain * surprise).sum(-2), covariance - gain.mT @ gain


def _moments(process: AveragedProcess, x: Tensor, levels: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
    """The standardised `(..., q)` mean and `(..., q, q)` covariance."""
    q = x.shape[-2]
    size = max(_POINTS_AT_A_TIME // q, 1)
    pieces = zip(x.reshape(-1, *x.shape[-2:]).split(size), levels.reshape(-1, q).split(size), strict=True)
    means, covariances = zip(*(_own_moments(process, process.at(*piece), noise) for piece in pieces), strict=True)
    return torch.cat(means).reshape(levels.shape), torch.cat(covariances).reshape(*levels.shape, q)


def _own_moments(process: AveragedProcess, points: Points, noise: bool) -> tuple[Tensor, Tensor]:
    covariance, diagonal = process.covariance(points, points), _NUGGET * points.prior_variance + noise * points.noise
    return points.mean + noise * points.noise_mean, (covariance + covariance.mT) / 2 + diagonal.diag_embed()


def _append(old: Tensor, new: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(old.shape[:-2], new.shape[:-2])
    return torch.cat([each.expand(*batch, -1, -1) for each in (old, new)], -2)
