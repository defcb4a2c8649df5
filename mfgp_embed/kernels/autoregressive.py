"""The model's covariance as a GPyTorch kernel."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import geoopt
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.gp.base_kernels import Correlation, KernelEmbedding, evaluate
from mfgp_embed.gp.level_column import read_levels
from mfgp_embed.kernels.constrained import (
    Value,
    constrained_property,
    get_constrained,
    register_constrained,
    set_constrained,
)
from mfgp_embed.model.link import Link
from mfgp_embed.model.model import Model
from mfgp_embed.model.parameters import Sizes, Values
from mfgp_embed.model.relevance import Relevance, normalize
from mfgp_embed.model.terms.constant import Constant
from mfgp_embed.model.terms.embedding import Embedding
from mfgp_embed.model.terms.nugget import Nugget
from mfgp_embed.model.terms.residual import Linear, Residual
from mfgp_embed.model.terms.term import Term
from mfgp_embed.model.transform import Transform
from mfgp_embed.stiefel import orthonormalize

# The residual's variances start near 0.05 (the softplus of this), so that the embedding has first claim on the data.
_RAW_RESIDUAL_START = -3.0
# The terms take standard deviations under these names, where the kernel has variances, as is GPyTorch's custom.
_AMPLITUDES = {
    "outputscale": "amplitude",
    "linear_scale": "linear_amplitude",
    "residual_scale": "residual_amplitude",
    "constant": "constant",
    "nugget": "nugget",
}
_AS_THEY_ARE = ("lengthscale", "residual_lengthscale", "rho", "rho_slope", "relevance")


class AutoregressiveMultiFidelityKernel(Kernel):
    r"""The autoregressive covariance of several fidelity levels, on a learned orthonormal embedding of the inputs.

    Level :math:`t` is :math:`f_t = \rho_t f_{t-1} + \delta_t`, with independent :math:`\delta_i \sim GP(0, k_i)`:

    .. math::
        k((\mathbf x, t), (\mathbf x', u)) = \sum_{i \le \min(t, u)} c_i(t) \, c_i(u) \, k_i(\mathbf x, \mathbf x'),
        \qquad c_i(t) = \rho_{i+1} \cdots \rho_t,

    .. math::
        k_i(\mathbf x, \mathbf x') = s_i \exp\left(-\frac12 \sum_j \frac{(z_j - z'_j)^2}{\ell_{ij}^2}\right),
        \qquad \mathbf z = W^\top \mathbf x, \qquad W^\top W = I.

    The defaults are the model of Tsilifis et al., "Bayesian learning of orthogonal embeddings for multi-fidelity
    Gaussian Processes", whose :math:`\theta` is :math:`\sqrt 2 \ell`. Inputs are `(..., n, D + 1)`. The last column
    is the level, 0 for the cheapest; it is rounded to the nearest index and takes no gradient.

    .. note::
        The kernel has its own `outputscale`, and needs no :class:`~gpytorch.kernels.ScaleKernel`. :math:`W` starts
        uniformly at random, from torch's global generator, and is orthonormal under any optimiser.

    :param input_dim: The number of inputs, D, without the level.
    :param embedding_dim: The number of directions, d, at most D.
    :param num_levels: The number of levels, L.
    :param rho: `"learn"` for a constant per level; `"linear"` to add `rho_slope` times :math:`\mathbf z`; or fixed
        values of either sign, one for all levels or L - 1.
    :param base_kernels: One kernel on :math:`\mathbf z` per level, in place of the exponential above.
    :param relevance: Scale the inputs by :math:`\tau`, of root mean square 1, so that
        :math:`\mathbf z = W^\top \operatorname{diag}(\tau) \mathbf x`.
    :param residual: Add to each :math:`k_i` a linear and a Matern 5/2 term on
        :math:`\operatorname{diag}(\tau) \mathbf x / \sqrt D`, for what the embedding misses.
    :param constant: Add a constant to each :math:`k_i`.
    :param nugget: Add to each :math:`k_i` but the top one a term that only runs at the same (standardised) inputs
        share: variation too fine to resolve, which unlike noise passes up the levels.
    :param batch_shape: The batch shape of all hyperparameters. It is broadcast with those of the base kernels.
    :param active_dims: The D + 1 columns to use, the level's last.
    :param projection_prior: Such as a :class:`~mfgp_embed.gp.langevin_prior.MatrixLangevinPrior`. (Default: uniform.)
    :param NAME_prior: A prior on the hyperparameter NAME below. That of `relevance` acts before it is normalised.
    :param NAME_constraint: A constraint on it. (Default: none for `rho` and `rho_slope`, else `Positive`.)

    Each hyperparameter can be assigned to, and is `None` if it is switched off.

    :ivar projection: :math:`W`, `(..., D, d)`: the orthonormalised columns of the geoopt parameter `raw_projection`.
    :ivar lengthscale: :math:`\ell`, `(..., L, d)`. Base kernels have their own instead.
    :ivar outputscale: The variances :math:`s`, `(..., L)`.
    :ivar rho: `(..., L - 1)`.
    :ivar rho_slope: `(..., L - 1, d)`.
    :ivar relevance: :math:`\tau`, `(..., D)`.
    :ivar linear_scale: The variance of the residual's linear term, `(..., L)`.
    :ivar residual_scale: The variance of its Matern term, `(..., L)`.
    :ivar residual_lengthscale: The lengthscale of its Matern term, `(..., L)`.
    :ivar constant: The variance of the constant, `(..., L)`.
    :ivar nugget: The variance of the nugget, `(..., L - 1)`.

    Example:
        >>> x = torch.cat([torch.randn(50, 85), torch.randint(2, (50, 1))], dim=-1)
        >>> covar_module = AutoregressiveMultiFidelityKernel(input_dim=85, embedding_dim=3, num_levels=2)
        >>> covar = covar_module(x)  # LinearOperator of size (50 x 50)
        >>> z = x[:, :-1] @ covar_module.projection  # (50 x 3)
    """

    lengthscale = constrained_property("lengthscale")
    outputscale = constrained_property("outputscale")
    rho = constrained_property("rho")
    rho_slope = constrained_property("rho_slope")
    linear_scale = constrained_property("linear_scale")
    residual_scale = constrained_property("residual_scale")
    residual_lengthscale = constrained_property("residual_lengthscale")
    constant = constrained_property("constant")
    nugget = constrained_property("nugget")

    def __init__(
        self,
        input_dim: int,
        embedding_dim: int,
        num_levels: int,
        *,
        rho: Literal["learn", "linear"] | Value = "learn",
        base_kernels: Sequence[Kernel] | None = None,
        relevance: bool = False,
        residual: bool = False,
        constant: bool = False,
        nugget: bool = False,
        batch_shape: Sequence[int] | None = None,
        active_dims: Sequence[int] | Tensor | None = None,
        projection_prior: Prior | None = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
        outputscale_prior: Prior | None = None,
        outputscale_constraint: Interval | None = None,
        rho_prior: Prior | None = None,
        rho_constraint: Interval | None = None,
        rho_slope_prior: Prior | None = None,
        rho_slope_constraint: Interval | None = None,
        relevance_prior: Prior | None = None,
        relevance_constraint: Interval | None = None,
        linear_scale_prior: Prior | None = None,
        linear_scale_constraint: Interval | None = None,
        residual_scale_prior: Prior | None = None,
        residual_scale_constraint: Interval | None = None,
        residual_lengthscale_prior: Prior | None = None,
        residual_lengthscale_constraint: Interval | None = None,
        constant_prior: Prior | None = None,
        constant_constraint: Interval | None = None,
        nugget_prior: Prior | None = None,
        nugget_constraint: Interval | None = None,
    ) -> None:
        _check_arguments(input_dim, embedding_dim, num_levels, rho, base_kernels)
        batch = torch.broadcast_shapes(tuple(batch_shape or ()), *(base.batch_shape for base in base_kernels or ()))
        super().__init__(batch_shape=batch, active_dims=active_dims)
        self.input_dim, self.embedding_dim, self.num_levels = input_dim, embedding_dim, num_levels
        self.base_kernels = None if base_kernels is None else torch.nn.ModuleList(base_kernels)
        self._register_projection(projection_prior)

        def register(
            name: str, on: bool, shape: list[int], prior: Prior | None, constraint: Interval | None, raw: float = 0.0
        ) -> None:
            if on:
                default = None if name in ("rho", "rho_slope") else Positive()
                register_constrained(self, name, torch.full((*batch, *shape), raw), constraint or default, prior)
            elif prior is not None or constraint is not None:
                raise SettingsError(f"A prior or constraint was given for {name}, which this kernel does not have.")

        L, d, small = num_levels, embedding_dim, _RAW_RESIDUAL_START
        linear_rho = isinstance(rho, str) and rho == "linear"
        register("lengthscale", base_kernels is None, [L, d], lengthscale_prior, lengthscale_constraint)
        register("outputscale", True, [L], outputscale_prior, outputscale_constraint)
        register("rho", True, [L - 1], rho_prior, rho_constraint, raw=1.0)
        register("rho_slope", linear_rho, [L - 1, d], rho_slope_prior, rho_slope_constraint)
        register("relevance", relevance, [input_dim], relevance_prior, relevance_constraint)
        register("linear_scale", residual, [L], linear_scale_prior, linear_scale_constraint, raw=small)
        register("residual_scale", residual, [L], residual_scale_prior, residual_scale_constraint, raw=small)
        register("residual_lengthscale", residual, [L], residual_lengthscale_prior, residual_lengthscale_constraint)
        register("constant", constant, [L], constant_prior, constant_constraint)
        register("nugget", nugget, [L - 1], nugget_prior, nugget_constraint, raw=small)
        if not isinstance(rho, str):
            self.rho = rho
            self.raw_rho.requires_grad_(False)

    def _register_projection(self, prior: Prior | None) -> None:
        shape = (self.input_dim, self.embedding_dim)
        start = orthonormalize(torch.randn(*self.batch_shape, *shape)).contiguous()
        self.register_parameter("raw_projection", geoopt.ManifoldParameter(start, geoopt.EuclideanStiefelExact()))
        if prior is not None:
            if len(prior.event_shape) == 2 and prior.event_shape != shape:
                raise SettingsError(f"projection_prior is over {tuple(prior.event_shape)} matrices, not {shape}.")
            self.register_prior("projection_prior", prior, type(self)._get_projection, type(self)._set_projection)

    def _get_projection(self) -> Tensor:
        # Adam and L-BFGS step off the manifold. QR undoes that, and unlike the SVD has a gradient on the manifold.
        return orthonormalize(self.raw_projection)

    def _set_projection(self, value: Tensor) -> None:
        value = torch.as_tensor(value, dtype=self.raw_projection.dtype, device=self.raw_projection.device)
        shape = (self.input_dim, self.embedding_dim)
        if value.shape[-2:] != shape:
            raise SettingsError(f"The projection must have shape {shape}, not {tuple(value.shape)}.")
        if not value.isfinite().all() or (torch.linalg.matrix_rank(value) < self.embedding_dim).any():
            raise SettingsError("The projection's columns must be finite and linearly independent.")
        self.initialize(raw_projection=orthonormalize(value))

    projection = property(_get_projection, _set_projection)

    @property
    def relevance(self) -> Tensor | None:
        scales = get_constrained("relevance", self)
        return None if scales is None else normalize(scales)

    @relevance.setter
    def relevance(self, value: Value) -> None:
        set_constrained("relevance", self, value)

    def _values(self, dtype: torch.dtype) -> dict[str, Tensor]:
        """The hyperparameters that are switched on, as the terms take them."""
        own = {name: getattr(self, name) for name in (*_AMPLITUDES, *_AS_THEY_ARE)}
        found = {name: value.to(dtype) for name, value in own.items() if value is not None}
        return {
            _AMPLITUDES.get(name, name): each.sqrt() if name in _AMPLITUDES else each for name, each in found.items()
        }

    def as_model(self) -> Model:
        """The kernel's terms, with the RBF in place of any base kernels."""
        return self._model(self._values(self.raw_projection.dtype), [])

    def _model(self, values: Values, bases: Sequence[Correlation]) -> Model:
        """The model whose terms these values belong to."""
        like = values["amplitude"]
        optional = {"linear_amplitude": Linear, "residual_amplitude": Residual, "nugget": Nugget, "constant": Constant}
        terms: list[Term] = [_LiveKernels(kernels=tuple(bases)) if bases else Embedding()]
        terms += [kind() for name, kind in optional.items() if name in values]
        transforms = Transform.identity(self.input_dim, like), Transform.identity(self.num_levels, like)
        relevance, link = Relevance() if "relevance" in values else None, Link(sloped="rho_slope" in values)
        sizes = self.input_dim, self.embedding_dim, self.num_levels, like.device
        return Model(*sizes, *transforms, tuple(terms), relevance, link)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise SettingsError("last_dim_is_batch is not supported: the projection mixes the inputs.")
        values, projection = self._values(x1.dtype), self.projection.to(x1.dtype)
        model = self._model(values, [partial(evaluate, base, **params) for base in self.base_kernels or ()])
        a, b = (model.embed(values, projection, *self.split(x)) for x in (x1, x2))
        return model.covariance(values, a, b, diag)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `(..., n, D)` inputs and the `(..., n)` levels of `(..., n, D + 1)` points."""
        if x.shape[-1] != self.input_dim + 1:
            raise DataError(
                f"Expected {self.input_dim + 1} columns ({self.input_dim} inputs, then the level), "
                f"but got {x.shape[-1]}."
            )
        return x[..., :-1], read_levels(x[..., -1], self.num_levels)

    # Kernel's own versions of the next two treat `active_dims` as batched, and do not reach into a ModuleList.

    def __getitem__(self, index: Any) -> Self:
        if not self.batch_shape:
            return self
        return self._rebatch(lambda tensor: tensor[index], lambda base: base.expand_batch(self.batch_shape)[index])

    def expand_batch(self, *sizes: Any) -> Self:
        """A copy whose hyperparameters are repeated to the batch shape `sizes`."""
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        if shape == self.batch_shape:
            return self
        return self._rebatch(
            lambda tensor: tensor.expand(*shape, *tensor.shape[len(self.batch_shape) :]),
            lambda base: base.expand_batch(shape),
        )

    def _rebatch(self, on_tensor: Callable[[Tensor], Tensor], on_base: Callable[[Kernel], Kernel]) -> Self:
        kernel = deepcopy(self)
        for parameter in kernel.parameters(recurse=False):
            parameter.data = on_tensor(parameter.data).clone(memory_format=torch.contiguous_format)
        kernel.batch_shape = kernel.raw_projection.shape[:-2]
        if kernel.base_kernels is not None:
            # A base kernel without a batch shape is shared by the whole batch, and stays so.
            bases = [on_base(base) if base.batch_shape else base for base in kernel.base_kernels]
            kernel.base_kernels = torch.nn.ModuleList(bases)
        return kernel

    def extra_repr(self) -> str:
        return f"input_dim={self.input_dim}, embedding_dim={self.embedding_dim}, num_levels={self.num_levels}"


@dataclass(frozen=True)
class _LiveKernels(KernelEmbedding):
    """Base kernels that hold their own hyperparameters."""

    def correlation(self, values: Values, sizes: Sizes, level: int) -> Correlation:
        return self.kernels[level]


def _check_arguments(
    input_dim: int, embedding_dim: int, num_levels: int, rho: str | Value, base_kernels: Sequence[Kernel] | None
) -> None:
    if not 1 <= embedding_dim <= input_dim:
        raise SettingsError(f"embedding_dim must be from 1 to input_dim={input_dim}, not {embedding_dim}.")
    if num_levels < 1:
        raise SettingsError(f"num_levels must be at least 1, not {num_levels}.")
    if base_kernels is not None and (isinstance(base_kernels, Kernel) or len(base_kernels) != num_levels):
        raise SettingsError(f"base_kernels must be a list of {num_levels} kernels, one per level.")
    if isinstance(rho, str):
        if rho not in ("learn", "linear"):
            raise SettingsError(f"rho must be 'learn', 'linear' or fixed numbers, not {rho!r}.")
    elif (fixed := torch.as_tensor(rho)).shape[-1:] not in ((), (num_levels - 1,)) or not fixed.isfinite().all():
        raise SettingsError(f"A fixed rho must be one finite number, or {num_levels - 1} of them, not {rho}.")
