"""A Gaussian likelihood with its own noise at each level."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import Noise
from gpytorch.priors import Prior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.gp.level_column import read_levels
from mfgp_embed.kernels.constrained import Value, constrained_property, register_constrained

_SMALLEST_NOISE = 1e-4  # as in GPyTorch's GaussianLikelihood


class LevelNoise(Noise):
    """The noise model of :class:`MultiFidelityGaussianLikelihood`, which describes the arguments."""

    noise = constrained_property("noise")

    def __init__(
        self,
        num_levels: int,
        level_column: int,
        noise_prior: Prior | None,
        noise_constraint: Interval | None,
        batch_shape: Sequence[int],
    ) -> None:
        super().__init__()
        self.num_levels, self.level_column = num_levels, level_column
        constraint = noise_constraint or GreaterThan(_SMALLEST_NOISE)
        register_constrained(self, "noise", torch.zeros(*batch_shape, num_levels), constraint, noise_prior)

    def forward(
        self,
        inputs: Tensor | Sequence[Tensor] | None = None,
        *params: Any,
        shape: torch.Size | None = None,
        noise: Tensor | None = None,
        **kwargs: Any,
    ) -> DiagLinearOperator:
        """The noise covariance of `shape`, `(..., n)`, values at `inputs`, unless `noise` gives the variances."""
        if noise is not None:
            return DiagLinearOperator(noise)
        if inputs is None:
            raise DataError(
                "The noise depends on the level, so pass the inputs too: likelihood(model(x), x), "
                "mll(model(x), y, x) for an exact GP, or mll(model(x), y, inputs=x) for a variational one."
            )
        x = inputs if isinstance(inputs, Tensor) else inputs[0]  # ExactGP passes a list of its inputs
        shape = x.shape[:-1] if shape is None else shape
        if x.ndim < 2 or x.shape[-2] != shape[-1]:
            raise DataError(f"Expected inputs of shape (..., {shape[-1]}, columns), but got {tuple(x.shape)}.")
        levels = read_levels(x[..., self.level_column], self.num_levels)
        variances = (torch.nn.functional.one_hot(levels, self.num_levels) * self.noise.unsqueeze(-2)).sum(-1)
        return DiagLinearOperator(variances.expand(torch.broadcast_shapes(variances.shape, shape)))


class MultiFidelityGaussianLikelihood(_GaussianLikelihoodBase):
    r"""Gaussian noise whose variance depends on the level :math:`t` of a run:

    .. math::
        y = f_t(\mathbf x) + \epsilon, \qquad \epsilon \sim \mathcal N(0, \sigma_t^2).

    The level is read from the inputs, so they must be passed wherever the likelihood is used.

    :param num_levels: The number of levels, L.
    :param level_column: The column of the inputs that holds the level. (Default: the last.)
    :param noise_prior: A prior on the variances.
    :param noise_constraint: A constraint on the variances. (Default: at least 1e-4.)
    :param batch_shape: The batch shape of the variances.

    :ivar torch.Tensor noise: The variances, `(..., L)`.

    Example:
        >>> likelihood = MultiFidelityGaussianLikelihood(num_levels=2)
        >>> loss = -exact_mll(model(x), y, x)
        >>> loss = -variational_elbo(model(x), y, inputs=x)
        >>> new_runs = likelihood(model(x_new), x_new)
    """

    def __init__(
        self,
        num_levels: int,
        *,
        level_column: int = -1,
        noise_prior: Prior | None = None,
        noise_constraint: Interval | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        if num_levels < 1:
            raise SettingsError(f"num_levels must be at least 1, not {num_levels}.")
        super().__init__(LevelNoise(num_levels, level_column, noise_prior, noise_constraint, batch_shape))

    @property
    def noise(self) -> Tensor:
        return self.noise_covar.noise

    @noise.setter
    def noise(self, value: Value) -> None:
        self.noise_covar.noise = value

    @property
    def raw_noise(self) -> Tensor:
        return self.noise_covar.raw_noise

    @raw_noise.setter
    def raw_noise(self, value: Tensor) -> None:
        self.noise_covar.initialize(raw_noise=value)
