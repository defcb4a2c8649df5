"""The parameters of a GPyTorch module as one unconstrained vector.

A parameter's coordinate is the logarithm of its distance from its bound, the logit between two bounds, or its value if
it has none. GPyTorch's priors are densities of the constrained values. Parameters that do not require a gradient stay
fixed.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Interval
from gpytorch.module import Module
from torch import Tensor
from torch.distributions import Transform, Uniform, biject_to, constraints


class FreeParameter(NamedTuple):
    """A parameter that is inferred. `transform` maps its coordinates, initially `start`, to its value."""

    path: str
    constraint: Interval | None
    transform: Transform
    start: Tensor
    has_prior: bool

    @property
    def is_positive(self) -> bool:
        """Whether it has a lower bound alone."""
        return self.constraint is not None and bool(self.constraint.upper_bound.isinf().all())


class ModuleCoordinates(Module):
    """It takes the float64 `module` over.

    :ivar free: the parameters, in the order of the vector.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module
        self._own_priors = [entry[1:4] for entry in self.named_priors()]
        # The first use may come in the middle of a prediction, but finding each prior's parameters takes autograd.
        with torch.enable_grad():
            self.free = [self._describe(path, each) for path, each in self.named_parameters() if each.requires_grad]
        self.requires_grad_(False)

    def _describe(self, path: str, parameter: Tensor) -> FreeParameter:
        owner, _, name = path.rpartition(".")
        constraint = getattr(self.get_submodule(owner), f"{name}_constraint", None)
        value = (parameter if constraint is None else constraint.transform(parameter)).detach()
        lower, upper = value.new_tensor([-math.inf, math.inf]) if constraint is None else constraint
        has_prior = False
        for module, prior, closure in self._own_priors:
            argument = closure(module)
            if _depends_on(argument, parameter):
                has_prior = True
                if isinstance(prior, Uniform) and torch.equal(argument, value):  # HMC cannot feel a wall
                    lower, upper = lower.maximum(prior.low.to(value)), upper.minimum(prior.high.to(value))
        transform, inside = biject_to(_between(lower, upper)), (lower < value) & (value < upper)
        return FreeParameter(path, constraint, transform, transform.inv(value).where(inside, 0), has_prior)

    def log_prior(self, coordinates: Tensor, others: Mapping[str, Tensor] | None = None) -> Tensor:
        """The log density of the module's own priors, with the Jacobian of the change to coordinates."""
        try:
            total = self.call(coordinates, self._sum_of_priors, others=others) + coordinates.new_zeros(())
        except ValueError:  # how a prior that validates its argument says that the density is zero
            return coordinates.new_tensor(-math.inf)
        for free, part in self._split(coordinates):
            if free.has_prior:
                total = total + free.transform.log_abs_det_jacobian(part, free.transform(part)).sum()
        return total

    def _sum_of_priors(self) -> Tensor | float:
        return sum(prior.log_prob(closure(module)).sum() for module, prior, closure in self._own_priors)

    def raw_parameters(self, coordinates: Tensor) -> dict[str, Tensor]:
        """By path, differentiable in the coordinates."""
        values = [(free, free.transform(part)) for free, part in self._split(coordinates)]
        return {
            free.path: value if free.constraint is None else free.constraint.inverse_transform(value)
            for free, value in values
        }

    def call(
        self, coordinates: Tensor, function: Callable[..., Any], *args: Any, others: Mapping[str, Tensor] | None = None
    ) -> Any:
        """Call a function that uses the module, while that has these coordinates and any `others` raw parameters."""
        with coordinates.device:
            return torch.func.functional_call(
                self, {**self.raw_parameters(coordinates), **(others or {})}, (function, *args)
            )

    def __call__(self, function: Callable[..., Any], *args: Any) -> Any:
        """What `functional_call` swaps the parameters around."""
        return function(*args)

    def _split(self, coordinates: Tensor) -> list[tuple[FreeParameter, Tensor]]:
        parts = coordinates.split([free.start.numel() for free in self.free]) if self.free else ()
        return [(free, part.view_as(free.start)) for free, part in zip(self.free, parts, strict=True)]


def _depends_on(value: Tensor, parameter: Tensor) -> bool:
    return value.requires_grad and torch.autograd.grad(value.sum(), parameter, allow_unused=True)[0] is not None


def _between(lower: Tensor, upper: Tensor) -> constraints.Constraint:
    if upper.isinf().all():
        return constraints.real if lower.isinf().all() else constraints.greater_than(lower)
    return constraints.less_than(upper) if lower.isinf().all() else constraints.interval(lower, upper)
