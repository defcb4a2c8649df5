"""The prior allows that an upper level's correction is slight, so that all its terms are small together.

Under their separate priors alone, each of its terms would be as large as its few runs allow. So with some probability,
all its log amplitudes share a normal offset, which is integrated out. Having that offset always did worse where the
correction was not slight. A larger one left intervals too narrow where a few runs fit a precise correction by chance.
"""

import math

import torch
from torch import Tensor

SLIGHT_PROBABILITY, SLIGHT_MEAN, SLIGHT_SD = 0.1, -1.5, 0.5


def slight_corrections(deviation: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """What the offset adds to the log prior density of each level's log amplitudes, and its slope in `deviation`.

    :param deviation: `(..., k)` the sum of their distances from their means, each times its precision.
    :param precision: `(k,)` the sum of those precisions.
    """
    total = precision + SLIGHT_SD**-2
    offset = (deviation + SLIGHT_MEAN / SLIGHT_SD**2) / total  # its conditional mean
    log_ratio = (offset.square() * total - (SLIGHT_MEAN / SLIGHT_SD) ** 2 - (total * SLIGHT_SD**2).log()) / 2
    log_odds = log_ratio + math.log(SLIGHT_PROBABILITY / (1 - SLIGHT_PROBABILITY))
    return torch.logaddexp(log_odds, torch.zeros_like(log_odds)), log_odds.sigmoid() * offset
