"""The arguments that hold code and so are no settings: GPyTorch base kernels, and terms of the user's own."""

from typing import Any, NamedTuple

import torch

from mfgp_embed.errors import SettingsError
from mfgp_embed.model.terms.term import Term
from mfgp_embed.settings import as_list


class OwnParts(NamedTuple):
    """:param base_kernel: names or GPyTorch modules, for all levels or for each."""

    base_kernel: Any
    terms: tuple[Term, ...] = ()


def checked_terms(terms: Any) -> tuple[Term, ...]:
    """The `terms` argument: none, one, or a list."""
    found = tuple(as_list(terms))
    if others := [term for term in found if not isinstance(term, Term)]:
        raise SettingsError(f"terms must hold instances of mfgp_embed.model.Term, not {others[0]!r:.60}.")
    return found


def per_level_kernels(base_kernel: Any, num_levels: int) -> tuple[Any, ...] | None:
    """A name or a GPyTorch kernel for each level, or `None` if all are the default."""
    kernels = tuple(base_kernel) if isinstance(base_kernel, list | tuple) else (base_kernel,) * num_levels
    if len(kernels) != num_levels:
        raise SettingsError(f"base_kernel lists {len(kernels)} kernels, but there are {num_levels} levels.")
    return None if all(kernel == "rbf" for kernel in kernels) else kernels


def describe_kernel(kernel: Any) -> str:
    """A name, or what sets a module apart besides its tensors: its parts' classes, and options such as Matern's nu."""
    if not isinstance(kernel, torch.nn.Module):
        return str(kernel)
    parts = []
    for module in kernel.modules():
        options = [
            f"{name}={value!r}"
            for name, value in sorted(vars(module).items())
            if isinstance(value, int | float | str) and not name.startswith("_") and name != "training"
        ]
        options += [
            f"fixed {name}" for name, value in module.named_parameters(recurse=False) if not value.requires_grad
        ]
        parts.append(f"{type(module).__name__}({', '.join(options)})")
    return " ".join(parts)
