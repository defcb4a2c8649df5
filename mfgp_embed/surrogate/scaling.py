"""Between the user's units and the standardised ones that the priors are stated in."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.transform import Map

# A level with fewer runs than this cannot be trusted to show its own spread.
FEWEST_RUNS = 5
# An input's range spans at most this many of its units, so a skewed one's few large values stay near the rest.
_WIDEST_RANGE = 6.0
# A level's spread is widened by what exceeds this ratio, which a few runs can show by chance, and at most by this.
_CHANCE_RATIO, _MOST_WIDENING = 2.0, 1e3
# A plateau has at least this many of a level's designs, and this share of them.
_PLATEAU_DESIGNS, _PLATEAU_SHARE = 3, 0.2


def _spread(values: Tensor) -> Tensor:
    """Standard deviations along the first dimension, at any magnitude; 0 where only rounding varies."""
    size = values.abs().amax(0).clamp_min(torch.finfo(values.dtype).tiny)
    relative = (values / size).std(0, correction=0)
    return torch.where(relative > 4 * torch.finfo(values.dtype).eps, relative * size, 0.0)


def constant_levels(y: Tensor, levels: Tensor, num_levels: int) -> list[int]:
    """The levels that have several runs, all of one value."""
    return [level for level in range(num_levels) if len(own := y[levels == level]) > 1 and not _spread(own) > 0]


def plateau_levels(runs: Runs) -> list[int]:
    """The levels that are cut off, as max(0, f) is: many designs have exactly the least or the greatest value."""
    found = []
    for level in runs.levels.unique().tolist():
        values = torch.column_stack([runs.y, runs.x])[runs.levels == level].unique(dim=0)[:, 0]
        counts = values.unique(return_counts=True)[1].tolist()
        tied = max(counts[0], counts[-1])
        others_differ = 2 * (len(counts) - 1) > len(values) - tied  # unlike those of a few discrete values
        if others_differ and tied >= max(_PLATEAU_DESIGNS, _PLATEAU_SHARE * len(values)):
            found.append(level)
    return found


class InputScaling(NamedTuple):
    """Each `(D,)`. A constant input has a gain of 0: the runs say nothing of it, so it is ignored."""

    centre: Tensor
    gain: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "InputScaling":
        """The scaling of `(n, D)` raw inputs."""
        spread, lower, upper = _spread(x), x.amin(0), x.amax(0)
        scale = torch.maximum(spread, (upper - lower) / _WIDEST_RANGE)
        return cls(x.mean(0), torch.where(spread > 0, 1 / scale, 0.0), lower, upper)

    def __call__(self, x: Tensor) -> Tensor:
        """Standardise `(..., D)` raw inputs."""
        return Map(self.centre, self.gain)(x)


class OutputScaling(NamedTuple):
    """Each `(L,)`: a level's values are `centre + scale * standardised`."""

    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, y: Tensor, levels: Tensor, num_levels: int) -> "OutputScaling":
        """Each level's mean and spread. One with few runs takes its neighbour's spread, if that is wider."""
        values = [y[levels == level] for level in range(num_levels)]
        spreads = [_spread(own) if len(own) else y.new_zeros(()) for own in values]
        trusted = [k for k, own in enumerate(values) if len(own) >= FEWEST_RUNS and spreads[k] > 0]
        centres, scales = [], []
        for level, (own, scale) in enumerate(zip(values, spreads, strict=True)):
            neighbour = values[min(trusted, key=lambda k: abs(k - level))] if trusted else y
            centre = (own if len(own) else neighbour).mean()
            if level not in trusted:
                # Its distance from the neighbour hints at larger units, which its own runs may hide by happening to
                # agree. That n runs agree to a share e of the true spread has a chance of about e^(n - 1).
                weight = 1 / (len(own) - 1) if scale > 0 else 1.0
                scale, distance = torch.maximum(scale, _spread(neighbour)), (centre - neighbour.mean()).abs()
                if distance > scale:
                    scale = distance * (scale / distance) ** (1 - weight)
            if not _spread(y) > 0:
                scale = centre.abs() if centre != 0 else torch.ones_like(centre)
            centres.append(centre)
            scales.append(scale)
        return cls(torch.stack(centres), torch.stack(scales))

    def over_all_inputs(self, x: Tensor, y: Tensor, levels: Tensor) -> "OutputScaling":
        """The scaling with a wider spread for a level whose runs lie where the cheapest level varies little.

        Its own spread would make the true rho seem impossibly large, as when a study's last runs gather at an optimum.

        :param x: `(n, D)` the runs' standardised inputs.
        """
        scale, cheapest = self.scale.clone(), levels == levels.min()
        for level in levels[~cheapest].unique().tolist():
            if len(own := x[levels == level]) >= FEWEST_RUNS:
                nearest = y[cheapest][torch.cdist(own, x[cheapest]).argmin(1)]
                # Runs that share one nearest run say only that they are close, as if at the bottom of a parabola.
                most = (_spread(x[cheapest]) / _spread(own)).nan_to_num(0.0, _MOST_WIDENING).max().square()
                ratio = (_spread(y[cheapest]) / _spread(nearest)).nan_to_num(0.0).minimum(most)
                scale[level] *= (ratio / _CHANCE_RATIO).clamp(1, _MOST_WIDENING)
        return self._replace(scale=scale)

    def __call__(self, y: Tensor, levels: Tensor) -> Tensor:
        """Standardise raw values at these levels."""
        return (y - self.centre[levels]) / self.scale[levels]

    @property
    def rho_unit(self) -> Tensor:
        """`(L - 1,)`: what a standardised rho of 1 is in the output's own units."""
        return self.scale[1:] / self.scale[:-1]
