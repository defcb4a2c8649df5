"""The diagonal of the runs' covariance."""

from dataclasses import dataclass, field

from torch import Tensor

from mfgp_embed.model.parameters import RESIDUAL_STARTS, Parameter, Role, Sizes, Values
from mfgp_embed.model.part import Part

NOISE_FLOOR = 1e-8
"""Added to every noise variance, so that repeated and noise-free runs can be factorised."""

# Searches begin with noise enough to forgive a poor guess of the directions.
_GENEROUS_LOG_NOISE = -0.7


@dataclass(frozen=True)
class Noise(Part):
    """Gaussian noise with a standard deviation for each level.

    :param floors: a further, fixed variance for each level, if any level has one.
    """

    floors: tuple[float, ...] = field(default=(), kw_only=True)

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        axes, others = sizes.axes("level"), dict.fromkeys(RESIDUAL_STARTS, _GENEROUS_LOG_NOISE - 1)
        return [
            Parameter(
                "noise", axes, -3.0, 2.0, _GENEROUS_LOG_NOISE, units="output", role=Role.NOISE, other_starts=others
            )
        ]

    def by_level(self, values: Values) -> Tensor:
        """`(..., L)` variances of a new run."""
        variances = values["noise"].square() + NOISE_FLOOR
        return variances + variances.new_tensor(self.floors) if self.floors else variances

    def of_runs(self, values: Values, levels: Tensor, rows: Tensor) -> Tensor:
        """`(..., n)` variances of the training runs that have these levels and these numbers."""
        return self.by_level(values).index_select(-1, levels)
