"""The matrix-Langevin distribution as a GPyTorch prior."""

from typing import ClassVar, Self

from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import constraints

from mfgp_embed.errors import SettingsError
from mfgp_embed.stiefel import MatrixLangevin


class MatrixLangevinPrior(Prior):
    r"""A prior on an orthonormal matrix, :math:`p(W) \propto \exp(\operatorname{tr}(F^\top W))`.

    :meth:`log_prob` leaves out the normalising constant, which does not depend on :math:`W`. The prior cannot be
    sampled directly; :func:`mfgp_embed.stiefel.sample` draws from it by Monte Carlo.

    :param parameter: :math:`F`, `(..., D, d)`. Zero gives the uniform distribution.

    Example:
        >>> prior = MatrixLangevinPrior.around(torch.eye(10)[:, :1], concentration=50.0, dim=2)
        >>> kernel = AutoregressiveMultiFidelityKernel(10, 2, num_levels=2, projection_prior=prior)
    """

    arg_constraints: ClassVar = {"parameter": constraints.independent(constraints.real, 2)}
    support = constraints.independent(constraints.real, 2)

    def __init__(self, parameter: Tensor) -> None:
        if parameter.ndim < 2:
            raise SettingsError(f"The matrix-Langevin parameter must be (..., D, d), not {tuple(parameter.shape)}.")
        if not parameter.isfinite().all():
            raise SettingsError("The matrix-Langevin parameter must be finite.")
        # This also initialises the module, which forgets its buffers, so the parameter has to come after it.
        super().__init__(parameter.shape[:-2], parameter.shape[-2:], validate_args=False)
        self.register_buffer("parameter", parameter.detach().clone())

    @classmethod
    def around(cls, guess: Tensor, concentration: float, dim: int | None = None) -> Self:
        """Hold the leading columns of W near those of `guess`, `(D, k)`, and leave the rest of the `dim` free."""
        return cls(MatrixLangevin.around(guess, concentration, dim).parameter)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density of `(..., D, d)` orthonormal matrices, up to a constant."""
        return (self.parameter * x).sum((-2, -1))
