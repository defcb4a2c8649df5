"""Noise with heavy tails: any run may be an outlier, such as a solution that had not converged."""

import math
from dataclasses import dataclass

from torch import Tensor

from mfgp_embed.model.noise import Noise
from mfgp_embed.model.parameters import Parameter, Role, Sizes, Values

OUTLIER_VARIANCE = 16.0
"""What an outlier adds to its noise, where its level's values have a variance of about 1."""


@dataclass(frozen=True)
class OutlierNoise(Noise):
    """Each of the `runs` has a switch that makes it an outlier. A new run is taken to be sound.

    :param rate_prior: the two shapes of the Beta prior on the share of outliers, which is integrated out.
    :param suspects: the runs that the search for starts takes as outliers.
    """

    runs: int
    rate_prior: tuple[float, float]
    suspects: tuple[int, ...] = ()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        start = [float(run in self.suspects) for run in range(self.runs)]
        switches = Parameter("outlier", {"run": self.runs}, 0.0, math.inf, start, positive=False, role=Role.OUTLIER)
        return [*super().parameters(sizes), switches]

    def of_runs(self, values: Values, levels: Tensor, rows: Tensor) -> Tensor:
        switches = values["outlier"].detach().index_select(-1, rows)
        return super().of_runs(values, levels, rows).add(switches, alpha=OUTLIER_VARIANCE)

    def log_odds(self, others: Tensor) -> Tensor:
        """The prior log odds that a run is an outlier, given how many of the others are."""
        a, b = self.rate_prior
        return ((others + a) / (self.runs - 1 - others + b)).log()
