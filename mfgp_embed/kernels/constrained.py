"""GPyTorch's pattern for a hyperparameter (raw parameter, constraint, prior and property), written once."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

Value = Tensor | float | Sequence[float]


def register_constrained(
    module: Module, name: str, raw: Tensor, constraint: Interval | None, prior: Prior | None
) -> None:
    """Give `module` the parameter `raw_<name>`, with `raw_<name>_constraint` and `<name>_prior` if there are any."""
    module.register_parameter(f"raw_{name}", torch.nn.Parameter(raw))
    if constraint is not None:
        module.register_constraint(f"raw_{name}", constraint)
    if prior is not None:
        # Partials of plain functions can be pickled, unlike lambdas, and hold no reference to the module.
        module.register_prior(f"{name}_prior", prior, partial(get_constrained, name), partial(set_constrained, name))


def get_constrained(name: str, module: Module) -> Any:
    """The value that `raw_<name>` stands for, or `None` if the module has no such parameter."""
    raw, constraint = getattr(module, f"raw_{name}", None), module.constraint_for_parameter_name(f"raw_{name}")
    return raw if constraint is None else constraint.transform(raw)


def set_constrained(name: str, module: Module, value: Value) -> None:
    """Set `raw_<name>` so that it stands for `value`, which is broadcast."""
    raw, constraint = getattr(module, f"raw_{name}", None), module.constraint_for_parameter_name(f"raw_{name}")
    if raw is None:
        raise RuntimeError(f"This {type(module).__name__} was built without {name}.")
    value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
    module.initialize(**{f"raw_{name}": value if constraint is None else constraint.inverse_transform(value)})


def constrained_property(name: str) -> Any:
    """The property, with its setter, of a hyperparameter from :func:`register_constrained`."""
    return property(partial(get_constrained, name), partial(set_constrained, name), doc=f"The value of `raw_{name}`.")
