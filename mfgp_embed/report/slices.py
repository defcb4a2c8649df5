"""The slices through the runs that plots are drawn on, and the predictions there."""

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.analysis.sensitivity import require_variation
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.report.scales import learned_map
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput

# Enough for the eye. A band costs a factorisation per draw, so a table of more than _MANY_RUNS gets fewer draws.
_DRAWS, _MANY_RUNS = 20, 1000
_GRADIENT_DRAWS, _GRADIENT_POINTS = 4, 64


def ranked_output(model: Fitted, output: str | int | None, or_curve: bool = True) -> tuple[Fit, FittedOutput]:
    """A model's fit and one of its outputs, for a plot that ranks inputs or directions."""
    return (fit := fit_of(model)), require_variation(fit.output(output, or_curve))


def few_draws(output: FittedOutput, most: int = _DRAWS) -> FittedOutput:
    """The output with as many draws as a plot needs."""
    return output.thinned(max(round(most * min(_MANY_RUNS / output.runs.size, 1) ** 2), 1))


def predicted(output: FittedOutput, x: Tensor, level: int) -> np.ndarray:
    """`(3, ...)` means and ends of the 95% interval, at `(..., D)` points."""
    mixture = few_draws(output).mixture(x.flatten(0, -2), level, False)
    return torch.vstack([mixture.mean, mixture.quantiles(ENDS).T]).view(3, *x.shape[:-1]).cpu().numpy()


def numeric_inputs(fit: Fit, output: FittedOutput) -> Tensor:
    """`(D,)` whether an input varies, holds numbers, and is one that the top level has."""
    found = (output.input_scaling.gain > 0) & fit.data.has[-1]
    found[fit.data.labelled] = False
    return found


def typical_point(fit: Fit) -> Tensor:
    """`(D,)` each input's median, or its most common label, over the runs that have it."""
    labelled, columns = fit.data.labelled, enumerate(fit.data.known_values())
    return torch.stack([own.mode().values if column in labelled else own.median() for column, own in columns])


class Coordinates:
    """Weighted sums of the inputs along the first `count` directions.

    A power law is one direction in the logarithms of its inputs, but several in the inputs themselves. So where a
    scale was learned, the directions are found afresh on it. Labelled inputs are no part of them, and are held at
    their most common labels.

    :ivar map: from raw inputs to their scales.
    :ivar moves: `(D,)` whether an input is part of the directions.
    :ivar weights: `(D, count)` those of the scaled inputs.
    :ivar slopes: `(count, D)` how the scaled inputs move with each coordinate. The other directions follow their
        regression on these over the runs, so that correlated inputs stay among the runs.
    :ivar of_runs: `(n, count)`.
    """

    def __init__(self, fit: Fit, output: FittedOutput, count: int) -> None:
        self._fit, self.map, self.moves = fit, learned_map(output, output.model.inputs), numeric_inputs(fit, output)
        scaled, directions = self.map(output.runs.x), output.subspace.directions[:, :count]
        if not self.map.is_affine or fit.data.categories:
            gradients = self._gradients(output)
            own = torch.linalg.eigh(gradients.mT @ gradients)[1].flip(1)[:, :count]
            directions = own * torch.where((own * directions).sum(0) < 0, -1.0, 1.0)
        self.weights, self._centre = directions * self.moves[:, None], scaled.mean(0)
        self.of_runs = scaled @ self.weights
        self.slopes = torch.linalg.pinv((scaled - self._centre) @ self.weights) @ (scaled - self._centre) * self.moves

    def grid(self, size: int) -> tuple[np.ndarray, Tensor]:
        """`(count, size)` steps along each coordinate, which span the runs, and the raw inputs at all combinations."""
        low, high = self.of_runs.aminmax(dim=0)
        steps = low.lerp(high.where(high > low, low + 1), torch.linspace(-0.03, 1.03, size).to(low)[:, None]).T
        z = torch.stack(torch.meshgrid(*steps, indexing="ij"), -1)
        raw = self.map.inverse(self._centre + (z - self.of_runs.mean(0)) @ self.slopes)
        return steps.cpu().numpy(), self._fit.data.with_fillers(raw.where(self.moves, typical_point(self._fit)))

    @torch.enable_grad()
    def _gradients(self, output: FittedOutput) -> Tensor:
        """`(points, D)` those of the top level at some runs, with both it and the inputs on their learned scales."""
        few, x = few_draws(output, _GRADIENT_DRAWS), output.runs.x
        x = x[evenly_spaced(len(x), _GRADIENT_POINTS, x.device)].repeat(len(few.kept), 1, 1).requires_grad_()
        mean = few.predictive(slice(None)).smooth().mean(x, self._fit.top)
        gradients, slopes = (torch.autograd.grad(each.sum(), x)[0] for each in (mean, self.map(x)))
        return (gradients / slopes).where(self.moves & (slopes > 0), 0).flatten(0, 1)
