"""Finding gradients that contradict the values, as after a wrong sign or unit.

Between two runs, the mean of their gradients times the step is the change in the value, exactly so for a quadratic. A
rough function spoils that agreement without any fault. So a fault is named only where the gradients do follow the
changes closely, but at a factor far from 1.
"""

import math

import torch
from torch import Tensor

from mfgp_embed.gp.runs import Runs, evenly_spaced

_NEIGHBOURS, _MOST_RUNS, _FEWEST_RUNS = 3, 500, 5
# A factor must leave at most this share of the mismatch, and lie this many standard errors from 1.
_MOST_LEFT, _LEAST_SCORE = 0.6, 4.5
_SOUND_FACTORS = 0.4, 2.0
_MOST_BETWEEN = 0.6


def find_contradiction(runs: Runs, gradients: Tensor, gain: Tensor) -> tuple[int | None, float] | None:
    """The clearest contradiction, if any: the input, or `None` for all, and the factor that would mend its derivatives.

    :param runs: of one level.
    :param gradients: `(n, D)`, with NaN for an unknown one.
    :param gain: `(D,)` standardises the inputs.
    """
    rows = gradients.isfinite().any(1).nonzero()[:, 0]
    rows = rows[evenly_spaced(len(rows), _MOST_RUNS, rows.device)]
    if len(rows) < _FEWEST_RUNS:
        return None
    x, y, gradients = runs.x[rows], runs.y[rows], gradients[rows]
    distances = torch.cdist((x - x[0]) * gain, (x - x[0]) * gain)
    others = distances.where(distances > 0, math.inf).topk(_NEIGHBOURS, largest=False).indices
    steps, size = x[others] - x[:, None], y.std().clamp_min(1e-300)
    changes = ((y[others] - y[:, None]) / size).flatten()
    parts = (steps * (gradients[others] + gradients[:, None]) / (2 * size)).nan_to_num().flatten(0, 1)
    # The inputs without derivatives change the value too, so their linear effects are taken out of both sides.
    free = (steps * gain).flatten(0, 1)[:, ~gradients.isfinite().any(0) & (gain > 0)]
    freedom = len(rows) - 2
    if 0 < free.shape[1] < len(rows) / 2:
        basis, freedom = torch.linalg.qr(free)[0], freedom - free.shape[1]
        changes, parts = changes - basis @ (basis.mT @ changes), parts - basis @ (basis.mT @ parts)

    # Where the slope changes greatly, as under a power law, its mean is a poor guess of a change. The change then still
    # lies between what the two ends imply.
    leeway = (steps * (gradients[others] - gradients[:, None]) / (2 * size)).nansum(-1).flatten().abs()
    if ((changes - parts.sum(1)).abs() <= leeway).double().mean() > _MOST_BETWEEN:
        return None

    # The first candidate is the whole gradient. Each other is one input, with the rest taken as they are.
    whole = parts.sum(1, keepdim=True)
    candidates = torch.cat([whole, parts], 1)
    targets = changes[:, None] - (whole - candidates)
    squares = candidates.square().sum(0)
    factors = (candidates * targets).sum(0) / squares
    left = (targets - factors * candidates).square().sum(0).nan_to_num(math.inf)
    scores = (factors - 1).abs() * (squares * freedom / left).sqrt()
    mended = left < _MOST_LEFT**2 * (changes - whole[:, 0]).square().sum().minimum(changes.square().sum())
    faulty = mended & (scores > _LEAST_SCORE) & ((factors < _SOUND_FACTORS[0]) | (factors > _SOUND_FACTORS[1]))
    if not faulty.any():
        return None
    # A fault of the whole gradient is the simpler account, unless one input's is far better.
    left[1:] *= 2
    best = int(left.where(faulty, math.inf).argmin())
    return best - 1 if best else None, float(factors[best])
