"""The uniform and matrix-Langevin distributions on the Stiefel manifold."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mfgp_embed.errors import SettingsError
from mfgp_embed.stiefel.geometry import checked_point, orthonormalize


def sample_uniform(rows: int, columns: int, generator: torch.Generator, dtype: torch.dtype = torch.float64) -> Tensor:
    """A uniform `(rows, columns)` orthonormal matrix, on the generator's device."""
    return orthonormalize(torch.randn(rows, columns, generator=generator, dtype=dtype, device=generator.device))


@dataclass(frozen=True)
class MatrixLangevin:
    """The density exp(tr(F' W)), up to its constant. F = 0 is the uniform distribution.

    :param parameter: F, `(D, d)`.
    """

    parameter: Tensor

    @classmethod
    def around(cls, guess: Tensor, concentration: float, dim: int | None = None) -> Self:
        """Hold the leading columns of W near those of `guess`, `(D, k)`, and leave the rest of the `dim` free.

        A held column lies about sqrt(D / concentration) radians from its guess.
        """
        if not 0 <= concentration < math.inf:
            raise SettingsError(f"concentration must be finite and not negative, not {concentration}.")
        held = concentration * checked_point(guess[..., :dim], "guess")
        return cls(torch.nn.functional.pad(held, (0, (dim or held.shape[1]) - held.shape[1])))

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The log density at `point` and its gradient, which is F."""
        return (self.parameter * point).sum((-2, -1)), self.parameter
