"""GPyTorch kernels as functions of a flat vector of unconstrained hyperparameters."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel
from linear_operator import to_dense
from torch import Tensor
from torch.distributions import Transform, Uniform, biject_to, constraints

from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.gp.covariance import BaseKernel
from mfgp_embed.gp.priors import PRIORS

NAMED: dict[str, Callable[..., Kernel]] = {
    "rbf": RBFKernel,
    "matern32": partial(MaternKernel, nu=1.5),
    "matern52": partial(MaternKernel, nu=2.5),
    "rq": RQKernel,
}


class _Free(NamedTuple):
    """A parameter that is inferred. `transform` maps its coordinates, initially `start`, to its value."""

    path: str
    constraint: Interval | None
    transform: Transform
    start: Tensor
    has_prior: bool


class BaseKernels(torch.nn.Module):
    """One kernel per level, by name or as a module (which is copied).

    A parameter's coordinate is the logarithm of its distance from its bound, the logit between two bounds, or its
    value if it has none. The kernels keep their GPyTorch priors, as densities of the constrained values. Without one,
    a positive lengthscale gets the model's usual prior, and anything else a unit normal around its initial
    coordinate. Parameters that do not require a gradient stay fixed.
    """

    def __init__(self, kernels: Sequence[str | Kernel], dim: int, device: torch.device) -> None:
        super().__init__()
        # The first use may come in the middle of a prediction, but finding each prior's parameters takes autograd.
        with torch.device(device), torch.enable_grad():
            modules = [_build(kernel, dim) for kernel in kernels]
            self.kernels = torch.nn.ModuleList(modules).to(device, torch.float64)
            self._priors = [entry[1:4] for kernel in modules for entry in kernel.named_priors()]
            self._free = [
                self._describe(path, parameter)
                for path, parameter in self.named_parameters()
                if parameter.requires_grad
            ]
        self.requires_grad_(False)

    def _describe(self, path: str, parameter: Tensor) -> _Free:
        owner, _, name = path.rpartition(".")
        constraint = getattr(self.get_submodule(owner), f"{name}_constraint", None)
        value = (parameter if constraint is None else constraint.transform(parameter)).detach()
        lower, upper = value.new_tensor([-math.inf, math.inf]) if constraint is None else constraint
        has_prior = False
        for module, prior, closure in self._priors:
            argument = closure(module)
            if _depends_on(argument, parameter):
                has_prior = True
                if isinstance(prior, Uniform) and torch.equal(argument, value):  # HMC cannot feel a wall
                    lower, upper = lower.maximum(prior.low.to(value)), upper.minimum(prior.high.to(value))
        transform, inside = biject_to(_between(lower, upper)), (lower < value) & (value < upper)
        return _Free(path, constraint, transform, transform.inv(value).where(inside, 0), has_prior)

    def normal_prior(self) -> tuple[list[float], list[float]]:
        """Means and standard deviations of the coordinates. Where a parameter has its own prior, the sd is infinite."""
        means: list[float] = []
        sds: list[float] = []
        for free in self._free:
            mean, sd = free.start, math.inf if free.has_prior else 1.0
            is_positive = free.constraint is not None and free.constraint.upper_bound.isinf().all()
            if free.path.endswith(".raw_lengthscale") and is_positive and not free.has_prior:
                mean, sd = torch.full_like(mean, PRIORS["log_lengthscale"].mean), PRIORS["log_lengthscale"].sd
            means += mean.flatten().tolist()
            sds += [sd] * mean.numel()
        return means, sds

    def log_prior(self, coordinates: Tensor) -> Tensor:
        """The log density of the kernels' own priors, with the Jacobian of the change to coordinates."""
        total = coordinates.new_zeros(())
        for module, prior, closure in self._priors:
            value = self._call(coordinates, closure, module)
            try:
                total = total + prior.log_prob(value).sum()
            except ValueError:  # how a prior that validates its argument says that the density is zero
                return coordinates.new_tensor(-math.inf)
        for free, part in self._split(coordinates):
            if free.has_prior:
                total = total + free.transform.log_abs_det_jacobian(part, free.transform(part)).sum()
        return total

    def bind(self, coordinates: Tensor) -> list[BaseKernel]:
        """The kernels at these coordinates, differentiable with respect to them."""
        return [partial(self._call, coordinates, _evaluate, kernel) for kernel in self.kernels]

    def forward(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """Call `function`, so that `functional_call` can swap the parameters around any use of the kernels."""
        return function(*args)

    def _split(self, coordinates: Tensor) -> list[tuple[_Free, Tensor]]:
        parts = coordinates.split([free.start.numel() for free in self._free]) if self._free else ()
        return [(free, part.view_as(free.start)) for free, part in zip(self._free, parts, strict=True)]

    def _call(self, coordinates: Tensor, *args: Any) -> Tensor:
        raws = {}
        for free, part in self._split(coordinates):
            value = free.transform(part)
            raws[free.path] = value if free.constraint is None else free.constraint.inverse_transform(value)
        with coordinates.device:
            return torch.func.functional_call(self, raws, args)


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
            _evaluate(kernel, like.new_zeros(2, dim), like.new_zeros(3, dim), diag=False)
    except (RuntimeError, IndexError) as error:
        raise SettingsError(
            f"The base kernel fails on {dim} projected inputs. Do its ard_num_dims and active_dims match dim? {error}"
        ) from error
    return kernel


def _depends_on(value: Tensor, parameter: Tensor) -> bool:
    return value.requires_grad and torch.autograd.grad(value.sum(), parameter, allow_unused=True)[0] is not None


def _between(lower: Tensor, upper: Tensor) -> constraints.Constraint:
    if upper.isinf().all():
        return constraints.real if lower.isinf().all() else constraints.greater_than(lower)
    return constraints.less_than(upper) if lower.isinf().all() else constraints.interval(lower, upper)


def _evaluate(kernel: Kernel, z1: Tensor, z2: Tensor, diag: bool) -> Tensor:
    return to_dense(kernel(z1, z2, diag=diag))
