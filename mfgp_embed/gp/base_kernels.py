"""GPyTorch kernels on the projected inputs, in place of the RBF."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel
from linear_operator import to_dense
from torch import Tensor

from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.gp.module_coordinates import ModuleCoordinates
from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.terms.embedding import Embedding
from mfgp_embed.model.terms.term import Inputs

Correlation = Callable[[Tensor, Tensor, bool], Tensor]

NAMED: dict[str, Callable[..., Kernel]] = {
    "rbf": RBFKernel,
    "matern32": partial(MaternKernel, nu=1.5),
    "matern52": partial(MaternKernel, nu=2.5),
    "rq": RQKernel,
}


@dataclass(frozen=True)
class KernelEmbedding(Embedding):
    """The embedding with a GPyTorch kernel for each level, by name or as a module, in place of the RBF profile."""

    kernels: tuple[Any, ...] = ()

    @cached_property
    def _built(self) -> dict[Sizes, "BaseKernels"]:
        return {}

    def base(self, sizes: Sizes) -> "BaseKernels":
        """The kernels at these sizes."""
        if sizes not in self._built:
            self._built[sizes] = BaseKernels(self.kernels, sizes.dim, sizes.device)
        return self._built[sizes]

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        # A kernel's lengthscale keeps its usual prior even where W is the identity.
        mean, sd = self.base(sizes).normal_prior(*Embedding(self.ordered).lengthscale_prior(sizes.dim))
        own = Parameter("base_kernel", {"base_parameter": len(mean)}, mean, sd, positive=False)
        return [own, *(each for each in super().parameters(sizes) if each.name != "lengthscale")]

    def log_prior(self, values: Values, sizes: Sizes) -> Tensor:
        coordinates = values["base_kernel"]
        each = [self.base(sizes).log_prior(own) for own in _rows(coordinates, coordinates.shape[:-1], 1)]
        return torch.stack(each).view(coordinates.shape[:-1])

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        assert inputs.projected is not None
        return inputs.projected

    def correlation(self, values: Values, sizes: Sizes, level: int) -> Correlation:
        base, coordinates = self.base(sizes), values["base_kernel"]
        if coordinates.ndim == 1:
            return base.bind(coordinates)[level]

        def one_by_one(a: Tensor, b: Tensor, diag: bool) -> Tensor:
            batch = torch.broadcast_shapes(coordinates.shape[:-1], a.shape[:-2], b.shape[:-2])
            rows = zip(_rows(coordinates, batch, 1), _rows(a, batch, 2), _rows(b, batch, 2), strict=True)
            return torch.stack([base.bind(own)[level](left, right, diag) for own, left, right in rows]).unflatten(
                0, batch
            )

        return one_by_one


def _rows(tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """The tensor broadcast to a batch, which is flattened. Its last `axes` axes stay."""
    return tensor.expand(*batch, *tensor.shape[-axes:]).reshape(batch.numel(), *tensor.shape[-axes:])


class BaseKernels(ModuleCoordinates):
    """One kernel per level, by name or as a module (which is copied).

    Without a prior of its own, a positive lengthscale gets the model's usual one, and anything else a unit normal
    around its initial coordinate.
    """

    def __init__(self, kernels: Sequence[str | Kernel], dim: int, device: torch.device) -> None:
        with torch.device(device):
            super().__init__(torch.nn.ModuleList([_build(kernel, dim) for kernel in kernels]).to(device, torch.float64))

    def normal_prior(self, log_means: list[float], log_sds: list[float]) -> tuple[list[float], list[float]]:
        """Means and standard deviations of the coordinates. Where a parameter has its own prior, the sd is infinite.

        :param log_means: of the usual prior on each direction's log lengthscale, with `log_sds`.
        """
        means: list[float] = []
        sds: list[float] = []
        for free in self.free:
            count = free.start.numel()
            if free.path.endswith(".raw_lengthscale") and free.is_positive and not free.has_prior:
                means, sds = means + log_means[:count], sds + log_sds[:count]
            else:
                means, sds = means + free.start.flatten().tolist(), sds + [math.inf if free.has_prior else 1.0] * count
        return means, sds

    def bind(self, coordinates: Tensor) -> list[Correlation]:
        """The kernels at these coordinates, differentiable with respect to them."""
        return [partial(self.call, coordinates, evaluate, kernel) for kernel in cast(torch.nn.ModuleList, self.module)]


def _build(kernel: str | Kernel, dim: int) -> Kernel:
    if isinstance(kernel, str):
        if kernel not in NAMED:
            raise SettingsError(f"Unknown base kernel {kernel!r}.{did_you_mean(kernel, NAMED)}")
        return NAMED[kernel](ard_num_dims=dim)
    if not isinstance(kernel, Kernel):
        raise SettingsError(f"base_kernel must hold names or GPyTorch kernels, not {type(kernel).__name__}.")
    if kernel.batch_shape:
        raise SettingsError(f"A base kernel cannot have a batch shape, but this one has {tuple(kernel.batch_shape)}.")
    kernel = copy.deepcopy(kernel)
    like = next(kernel.parameters(), torch.zeros(()))
    try:
        with torch.no_grad():
            evaluate(kernel, like.new_zeros(2, dim), like.new_zeros(3, dim), diag=False)
    except (RuntimeError, IndexError) as error:
        raise SettingsError(
            f"The base kernel fails on {dim} projected inputs. Do its ard_num_dims and active_dims match dim? {error}"
        ) from error
    return kernel


def evaluate(kernel: Kernel, z1: Tensor, z2: Tensor, diag: bool, **params: Any) -> Tensor:
    """A GPyTorch kernel as a dense correlation."""
    return to_dense(kernel(z1, z2, diag=diag, **params))
