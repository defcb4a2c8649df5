"""Which terms a model has, and where each hyperparameter lies in one flat, unconstrained vector."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mfgp_embed.gp.covariance import BaseKernel, KernelValues
from mfgp_embed.gp.priors import CONSTANT_VARIANCE, NOISE_FLOOR, PRIORS

if TYPE_CHECKING:
    from mfgp_embed.gp.base_kernels import BaseKernels


def normalize_relevance(log_relevance: Tensor) -> Tensor:
    """The relevance, scaled to root mean square 1."""
    return (torch.softmax(2 * log_relevance, -1) * log_relevance.shape[-1]).sqrt()


@dataclass(frozen=True)
class Model:
    """The structure of one output's model. Amplitudes and noise in its vector are standard deviations.

    :param embedding: without it, `dim` is `input_dim` and the projection stays the identity.
    :param nugget: variation too fine to resolve, which runs of different levels at the same inputs have in common.
    :param fixed_rho: in standardised units; `None` to learn it.
    :param base_kernels: a name or a GPyTorch kernel per level; `None` for the RBF kernel and its fast gradient.
    """

    input_dim: int
    dim: int
    num_levels: int
    device: torch.device
    embedding: bool = True
    relevance: bool = True
    residual: bool = True
    constant: bool = True
    linear_rho: bool = False
    fixed_rho: tuple[float, ...] | None = None
    base_kernels: tuple[Any, ...] | None = None
    nugget: bool = False

    def bare(self) -> "Model":
        """The paper's model: no relevance, residual or nugget."""
        return replace(self, relevance=False, residual=False, nugget=False)

    @property
    def projection_moves(self) -> bool:
        """Whether there is a projection to infer. That of one input is 1 or -1, which are the same model."""
        return self.embedding and self.input_dim > 1

    @cached_property
    def base(self) -> "BaseKernels | None":
        """The user's kernels."""
        if self.base_kernels is None:
            return None
        from mfgp_embed.gp.base_kernels import BaseKernels  # spares workers the import of GPyTorch

        return BaseKernels(self.base_kernels, self.dim, self.device)

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The hyperparameters in order. Relevance comes first, since outputs that share a projection share it too."""
        levels = self.num_levels
        shapes: dict[str, tuple[int, ...]] = {"log_relevance": (self.input_dim,)} if self.relevance else {}
        if self.base is None:
            shapes["log_lengthscale"] = (levels, self.dim)
        else:
            shapes["base"] = (len(self.base.normal_prior()[0]),)
        shapes |= {"log_amplitude": (levels,), "log_noise": (levels,)}
        if self.fixed_rho is None:
            shapes["rho"] = (levels - 1,)
        if self.linear_rho:
            shapes["rho_slope"] = (levels - 1, self.dim)
        if self.residual:
            names = ("log_linear_amplitude", "log_residual_amplitude", "log_residual_lengthscale")
            shapes |= dict.fromkeys(names, (levels,))
        if self.nugget:
            shapes["log_nugget"] = (levels - 1,)
        return shapes

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(math.prod(shape) for shape in self.shapes.values())

    def unpack(self, vector: Tensor) -> dict[str, Tensor]:
        """Named views into `(..., size)`."""
        parts = vector.split([math.prod(shape) for shape in self.shapes.values()], -1)
        return {
            name: part if len(shape) == 1 else part.unflatten(-1, shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def normal_prior(self) -> tuple[Tensor, Tensor]:
        """The means and standard deviations of the vector's independent normal priors."""
        mean, sd = torch.empty(2, self.size, dtype=torch.float64, device=self.device)
        means, sds = self.unpack(mean), self.unpack(sd)
        for name in self.shapes.keys() & PRIORS.keys():
            prior = PRIORS[name]
            means[name].fill_(prior.mean)
            sds[name].fill_(prior.sd)
            if prior.mean_above is not None:
                means[name][1:].fill_(prior.mean_above)
        if self.base is not None:
            means["base"][:], sds["base"][:] = mean.new_tensor(self.base.normal_prior())
        elif not self.embedding:
            means["log_lengthscale"] += math.log(self.input_dim) / 2  # distances grow as the root of the dimension
        return mean, sd

    def rho(self, vector: Tensor) -> Tensor:
        """`(..., L - 1)`, learned or fixed."""
        if self.fixed_rho is None:
            return self.unpack(vector)["rho"]
        return vector.new_tensor(self.fixed_rho).expand(*vector.shape[:-1], -1)

    def noise(self, vector: Tensor) -> Tensor:
        """`(..., L)` noise variances."""
        return torch.exp(2 * self.unpack(vector)["log_noise"]) + NOISE_FLOOR

    def kernel_values(self, vector: Tensor, projection: Tensor) -> KernelValues:
        """The kernel's hyperparameters at a vector and a projection."""
        parts = self.unpack(vector)

        def positive(name: str, power: int) -> Tensor | None:
            return torch.exp(power * parts[name]) if name in parts else None

        return KernelValues(
            projection=projection,
            outputscale=torch.exp(2 * parts["log_amplitude"]),
            rho=self.rho(vector),
            lengthscale=positive("log_lengthscale", 1),
            rho_slope=parts.get("rho_slope"),
            relevance=normalize_relevance(parts["log_relevance"]) if self.relevance else None,
            linear_scale=positive("log_linear_amplitude", 2),
            residual_scale=positive("log_residual_amplitude", 2),
            residual_lengthscale=positive("log_residual_lengthscale", 1),
            constant=torch.full_like(parts["log_amplitude"], CONSTANT_VARIANCE) if self.constant else None,
            nugget=positive("log_nugget", 2),
        )

    def bound_base_kernels(self, vector: Tensor) -> list[BaseKernel] | None:
        """The user's kernels at a `(size,)` vector."""
        return None if self.base is None else self.base.bind(self.unpack(vector)["base"])
