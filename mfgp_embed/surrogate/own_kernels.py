"""The `base_kernel` argument: names or GPyTorch modules, for all levels or for each."""

from typing import Any

import torch

from mfgp_embed.errors import SettingsError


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
