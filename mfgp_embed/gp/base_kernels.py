"""GPyTorch kernels as functions of a flat vector of unconstrained hyperparameters."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel
from linear_operator import to_dense
from torch import Tensor
from torch.nn.functional import logsigmoid

from mfgp_embed.errors import SettingsError
from mfgp_embed.gp.covariance import BaseKernel
from mfgp_embed.gp.priors import PRIORS

NAMED: dict[str, Callable[..., Kernel]] = {
    "rbf": RBFKernel,
    "matern32": partial(MaternKernel, nu=1.5),
    "matern52": partial(MaternKernel, nu=2.5),
    "rq": RQKernel,
}


class BaseKernels(torch.nn.Module):
    """One kernel per level, by name or as a module (which is copied).

    A positive parameter's coordinate is its logarithm; any other's is its raw value. A parameter keeps its own
    GPyTorch prior. Without one, a lengthscale gets the model's usual prior, and anything else a unit normal around
    its initial coordinate. Parameters that do not require a gradient stay fixed.
    """

    def __init__(self, kernels: Sequence[str | Kernel], dim: int, device: torch.device) -> None:
        super().__init__()
        with device:
            modules = [NAMED[k](ard_num_dims=dim) if isinstance(k, str) else copy.deepcopy(k) for k in kernels]
        for module in modules:
            if not isinstance(module, Kernel):
                raise SettingsError(f"base_kernel must hold names or GPyTorch kernels, not {type(module).__name__}.")
            for part in module.modules():
                if getattr(part, "ard_num_dims", None) not in (None, dim):
                    raise SettingsError(
                        f"The base kernel has ard_num_dims={part.ard_num_dims}, but acts on {dim} projected inputs. "
                        "Set dim to match it."
                    )
        self.kernels = torch.nn.ModuleList(modules).to(device=device, dtype=torch.float64)
        self._free = [
            (f"kernels.{path}.{name}", owner, name, parameter.shape)
            for path, owner in self.kernels.named_modules()
            for name, parameter in owner.named_parameters(recurse=False)
            if parameter.requires_grad
        ]
        self.requires_grad_(False)

    def normal_prior(self) -> tuple[list[float], list[float]]:
        """Means and standard deviations of the coordinates. Where a parameter has its own prior, the sd is infinite."""
        means: list[float] = []
        sds: list[float] = []
        for _, owner, name, shape in self._free:
            raw, constraint = getattr(owner, name), _constraint(owner, name)
            initial = (constraint.transform(raw) - constraint.lower_bound).log() if _is_positive(constraint) else raw
            if _own_prior(owner, name):
                mean, sd = initial.flatten().tolist(), math.inf
            elif name == "raw_lengthscale" and _is_positive(constraint):
                mean, sd = [PRIORS["log_lengthscale"].mean] * shape.numel(), PRIORS["log_lengthscale"].sd
            else:
                mean, sd = initial.flatten().tolist(), 1.0
            means += mean
            sds += [sd] * shape.numel()
        return means, sds

    def log_prior(self, coordinates: Tensor) -> Tensor:
        """The log density of the kernels' own priors, with the Jacobian of the change to coordinates."""
        total = coordinates.new_zeros(())
        for (_, owner, name, _), part in zip(self._free, self._split(coordinates), strict=True):
            if own := _own_prior(owner, name):
                constraint = _constraint(owner, name)
                value = self._call(coordinates, own[1], owner)
                total = total + own[0].log_prob(value).sum()
                if _is_positive(constraint):
                    total = total + part.sum()
                elif constraint is not None:
                    total = total + (logsigmoid(part) + logsigmoid(-part)).sum()
        return total

    def bind(self, coordinates: Tensor) -> list[BaseKernel]:
        """The kernels at these coordinates, differentiable with respect to them."""
        return [partial(self._call, coordinates, _evaluate, kernel) for kernel in self.kernels]

    def forward(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """Call `function`, so that `functional_call` can swap the parameters around any use of the kernels."""
        return function(*args)

    def _split(self, coordinates: Tensor) -> Sequence[Tensor]:
        return coordinates.split([shape.numel() for *_, shape in self._free]) if self._free else []

    def _call(self, coordinates: Tensor, *args: Any) -> Tensor:
        raws = {}
        for (path, owner, name, shape), part in zip(self._free, self._split(coordinates), strict=True):
            constraint = _constraint(owner, name)
            if _is_positive(constraint):
                raws[path] = constraint.inverse_transform(constraint.lower_bound + part.view(shape).exp())
            else:
                raws[path] = part.view(shape)
        with coordinates.device:
            return torch.func.functional_call(self, raws, args)


def _evaluate(kernel: Kernel, z1: Tensor, z2: Tensor, diag: bool) -> Tensor:
    return to_dense(kernel(z1, z2, diag=diag))


def _constraint(owner: Any, name: str) -> Any:
    constraint = getattr(owner, f"{name}_constraint", None)
    return constraint if constraint is not None and constraint.enforced else None


def _is_positive(constraint: Any) -> bool:
    return constraint is not None and bool(constraint.upper_bound.isinf().all())


def _own_prior(owner: Any, name: str) -> tuple[Any, Callable[..., Tensor]] | None:
    """The prior and its closure, under GPyTorch's naming: `raw_lengthscale` has `lengthscale_prior`."""
    wanted = f"{name.removeprefix('raw_')}_prior"
    for found, module, prior, closure, _ in owner.named_priors():
        if found == wanted and module is owner:
            return prior, closure
    return None
