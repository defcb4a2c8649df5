"""Bayesian multi-fidelity Gaussian processes on a learned orthonormal embedding."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfgp_embed.kernels.autoregressive import AutoregressiveMultiFidelityKernel
    from mfgp_embed.kernels.likelihood import MultiFidelityGaussianLikelihood
    from mfgp_embed.kernels.sampling import sample_posterior
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

__version__ = "0.3.0"
__all__ = [
    "AutoregressiveMultiFidelityKernel",
    "MultiFidelityGP",
    "MultiFidelityGaussianLikelihood",
    "sample_posterior",
]

# Imported on first use, so that `--help` and `check` do not wait for torch.
_MODULES = {
    "AutoregressiveMultiFidelityKernel": "mfgp_embed.kernels.autoregressive",
    "MultiFidelityGaussianLikelihood": "mfgp_embed.kernels.likelihood",
    "MultiFidelityGP": "mfgp_embed.surrogate.estimator",
    "sample_posterior": "mfgp_embed.kernels.sampling",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
