"""The estimator's arguments, as scikit-learn wants them spelled out, and their translation to checked settings."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator

from mfgp_embed.settings import ModelSettings

_DEFAULT = ModelSettings.check({})


def _plain(value: Any) -> Any:
    """Arrays, tensors and NumPy scalars as lists and numbers."""
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    return value.tolist() if hasattr(value, "tolist") else value


@dataclass(eq=False, repr=False)
class Parameters(BaseEstimator):
    """Holds the arguments untouched until a fit checks them. `ModelSettings` declares their meaning and defaults."""

    dim: int | str = _DEFAULT.dim
    _: KW_ONLY
    max_dim: int = _DEFAULT.max_dim
    method: str = _DEFAULT.method
    objective: str = _DEFAULT.objective
    start: str = _DEFAULT.start
    chains: int = _DEFAULT.chains
    warmup: int | str = _DEFAULT.warmup
    draws: int | str = _DEFAULT.draws
    max_iterations: int = _DEFAULT.max_iterations
    tolerance: float = _DEFAULT.tolerance
    embedding: bool = _DEFAULT.embedding
    relevance: bool = _DEFAULT.relevance
    residual: bool = _DEFAULT.residual
    constant: bool = _DEFAULT.constant
    base_kernel: Any = _DEFAULT.base_kernel
    rho: Any = _DEFAULT.rho
    shared_projection: bool = _DEFAULT.shared_projection
    subspace_guess: Any = _DEFAULT.subspace_guess
    concentration: float = _DEFAULT.concentration
    langevin: Any = _DEFAULT.langevin
    device: str | torch.device = _DEFAULT.device
    n_jobs: int | None = _DEFAULT.n_jobs
    scheduler: str | None = _DEFAULT.scheduler
    random_state: int | np.random.RandomState | np.random.Generator | None = _DEFAULT.seed
    progress: bool = _DEFAULT.progress
    fidelity_order: Any = None
    effort: str = _DEFAULT.effort
    main_effects: bool | str = _DEFAULT.main_effects
    level_relevance: bool | str = _DEFAULT.level_relevance
    link: str = _DEFAULT.link
    output_transform: str = _DEFAULT.output_transform
    input_transform: str = _DEFAULT.input_transform
    noise_model: str = _DEFAULT.noise_model
    vectorize: bool | str = _DEFAULT.vectorize
    log_inputs: Any = None
    terms: Any = None

    @classmethod
    def from_settings(cls, settings: ModelSettings, fidelity_order: Any = None) -> Self:
        """An unfitted estimator with these settings."""
        values = settings.model_dump(include=set(ModelSettings.model_fields))
        values["log_inputs"] = values["log_inputs"] or None
        return cls(random_state=values.pop("seed"), fidelity_order=fidelity_order, **values)

    def _checked_settings(self) -> ModelSettings:
        """The settings, in which a GPyTorch module stands as the default kernel's name."""
        values = {name: _plain(getattr(self, name)) for name in ModelSettings.model_fields.keys() - {"seed"}}
        values |= {"seed": draw_seed(self.random_state), "device": str(self.device)}
        if self.n_jobs is None:  # scikit-learn's way to say 1
            values["n_jobs"] = 1
        for name in ("subspace_guess", "langevin"):
            if isinstance(rows := values[name], list | tuple):  # one direction may come flat
                values[name] = [row if isinstance(row, list | tuple) else [row] for row in map(_plain, rows)]
        kernels = self.base_kernel if isinstance(self.base_kernel, list | tuple) else None
        names = ["rbf" if isinstance(kernel, torch.nn.Module) else kernel for kernel in kernels or [self.base_kernel]]
        return ModelSettings.check(values | {"base_kernel": names if kernels else names[0]})


def draw_seed(random_state: Any) -> Any:
    """A seed from a NumPy generator; anything else as it is."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4))
    return _plain(random_state)
