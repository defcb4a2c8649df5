"""GPyTorch kernels as functions of a flat vector of unconstrained hyperparameters."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel
from linear_operator import to_dense
from torch import Tensor
from torch.distributions import Transform, Uniform, biject_to, constraints

from mfgp_embed.errors import SettingsError, did_you_mean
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

    profile = None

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

    def normal_prior(self, log_means: list[float], log_sds: list[float]) -> tuple[list[float], list[float]]:
        """Means and standard deviations of the coordinates. Where a parameter has its own prior, the sd is infinite.

        :param log_means: of the usual prior on each direction's log lengthscale, with `log_sds`.
        """
        means: list[float] = []
        sds: list[float] = []
        for free in self._free:
            count = free.start.numel()
            is_positive = free.constraint is not None and free.constraint.upper_bound.isinf().all()
            if free.path.endswith(".raw_lengthscale") and is_positive and not free.has_prior:
                means, sds = means + log_means[:count], sds + log_sds[:count]
            else:
                means, sds = means + free.start.flatten().tolist(), sds + [math.inf if free.has_prior else 1.0] * count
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

    def bind(self, coordinates: Tensor) -> list[Correlation]:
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
