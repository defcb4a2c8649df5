"""The leading directions on the inputs' learned scales, and the slices through the runs that plots are drawn on."""

import torch
from torch import Tensor

from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.report.scales import input_map
from mfgp_embed.surrogate.output import FittedOutput

# Enough for the eye. A band costs a factorisation per draw, so a table of more than _MANY_RUNS gets fewer draws.
_DRAWS, _MANY_RUNS = 20, 1000
_GRADIENT_DRAWS, _GRADIENT_POINTS = 4, 128


def few_draws(output: FittedOutput, most: int = _DRAWS) -> FittedOutput:
    """The output with as many draws as a plot needs."""
    return output.thinned(max(round(most * min(_MANY_RUNS / output.runs.size, 1) ** 2), 1))


def numeric_inputs(output: FittedOutput) -> Tensor:
    """`(D,)` whether an input varies, holds numbers, and is one that the top level has."""
    model, found = output.model, output.input_scaling.gain > 0
    if model.labels is not None:
        found = found.index_fill(0, model.labels.columns, False)
    return found if model.known is None else found & (model.known[-1] > 0)


def known_values(output: FittedOutput, column: int) -> Tensor:
    """An input's values in the output's runs that have it."""
    runs, known = output.runs, output.model.known
    return runs.x[:, column] if known is None else runs.x[known[runs.levels, column] > 0, column]


def typical_point(output: FittedOutput) -> Tensor:
    """`(D,)` each input's median, or its most common label, over the runs that have it."""
    point = torch.stack([known_values(output, k).median() for k in range(output.model.input_dim)]).nan_to_num()
    for column in output.model.labels.inputs if output.model.labels else ():
        point[column] = known_values(output, column).long().bincount(minlength=1).argmax()
    return point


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

    def __init__(self, output: FittedOutput, count: int) -> None:
        self.map, self.moves, self._typical = input_map(output), numeric_inputs(output), typical_point(output)
        scaled, directions = self.map(output.runs.x), output.subspace.directions[:, :count]
        if not self.map.is_affine or output.model.labels is not None:
            own = torch.linalg.eigh(self._outer_product(output))[1].flip(1)[:, :count]
            directions = own * torch.where((own * directions).sum(0) < 0, -1.0, 1.0)
        self.weights, self._centre = directions * self.moves[:, None], scaled.mean(0)
        self.of_runs = scaled @ self.weights
        self.slopes = torch.linalg.pinv((scaled - self._centre) @ self.weights) @ (scaled - self._centre) * self.moves

    def points_at(self, z: Tensor) -> Tensor:
        """Raw inputs that have these `(m, count)` coordinates."""
        raw = self.map.inverse(self._centre + (z - self.of_runs.mean(0)) @ self.slopes)
        return raw.where(self.moves, self._typical)

    @torch.enable_grad()
    def _outer_product(self, output: FittedOutput) -> Tensor:
        """`(D, D)`, of the top level's gradient at some runs, with both it and the inputs on their learned scales."""
        x = output.runs.x[evenly_spaced(len(output.runs), _GRADIENT_POINTS, self.moves.device)].clone().requires_grad_()
        slopes = torch.autograd.grad(self.map(x).sum(), x)[0]
        few, top = few_draws(output, _GRADIENT_DRAWS), output.model.num_levels - 1
        means = (few.predictive(draw).smooth().mean(x, top) for draw in range(len(few.kept)))
        gradients = torch.cat(
            [(torch.autograd.grad(mean.sum(), x)[0] / slopes).where(slopes > 0, 0.0) for mean in means]
        )
        gradients = gradients * self.moves
        return gradients.mT @ gradients
