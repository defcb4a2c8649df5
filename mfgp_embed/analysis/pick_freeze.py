"""Pick-freeze estimates of an output's variance, by group of inputs, for functions drawn from the posterior.

One design is cut into blocks, and each draw's functions are evaluated on a block of their own. A block is too small
to be accurate alone, so its error is measured on a reference function, one draw's mean, and taken off: a control
variate. What error remains widens the intervals, and falls with more samples.

Every estimator is a quadratic form in the output's values. So it is computed once, as a matrix, for a few coordinates
in which a curve is linear, and any column's index or the whole curve's follows from that matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from mfgp_embed.surrogate.expansion import Draw, Expansion

_FUNCTIONS_PER_BLOCK, _ANCHORS, _POINTS_AT_A_TIME, _MOST_ALONG = 8, 192, 3000, 500
# A curve that is modelled by its logarithm is interpolated from some of its columns. They are chosen on this many
# sampled curves, to miss at most this share of any column's sd, and number at most this many more than the modes.
_TRIAL_CURVES, _MISSED, _EXTRA_COLUMNS = 512, 3e-3, 32


@dataclass(frozen=True, eq=False)
class SobolDesign:
    """Rows of points for first-order and total indices, where the groups are independent.

    :param a: `(rows, D)` coded points; `b` has as many that are independent of them.
    :param moved: `(G, D)` masks of the inputs that each index is of.
    """

    a: Tensor
    b: Tensor
    moved: Tensor

    def points(self, rows: np.ndarray) -> Tensor:
        """`(rows, 2 (1 + G), D)`: a, then a with each group of inputs in turn taken from b, then the same for b."""
        pair = torch.stack([self.a[rows], self.b[rows]], 1)[:, :, None]
        return pair.flip(1).where(torch.cat([torch.zeros_like(self.moved[:1]), self.moved]), pair).flatten(1, 2)

    def moments(self, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Means over the rows of `(functions, points, r, rows)` values f at those points.

        Moving one input from a to b changes f by d_a among the others of a, and by d_b among those of b. The two share
        only that input, so E[d_a d_b] is twice the variance of its main effect. Both factors vanish with the input's
        influence, which makes this far more accurate for small indices than Saltelli's estimator, where one factor is
        f itself. The total effect is Jansen's, E[d^2] / 2.

        :return: `(functions, 2 + 2 G, r, r)`: E[f] in every row, E[f f'], the main effects, and the total effects.
        """
        f = np.concatenate(np.split(f, 2, 1), -1)
        base, changes = f[:, :1], f[:, 1:] - f[:, :1]
        effects = -_product(*np.split(changes, 2, -1)) / 2, _product(changes, changes) / 2
        return np.concatenate([_product(np.ones_like(base), base), _product(base, base), *effects], 1)


@dataclass(frozen=True, eq=False)
class ShapleyDesign:
    """Rows of points for Shapley effects, where the inputs' normal scores may be correlated (after Goda, 2021).

    A row draws the groups of a afresh, one more at each point and in an order of its own, given those that stay. With
    the scores' Cholesky factor in the reverse of that order, this only replaces their last independent coordinates.

    :param fresh: `(rows, d)` standard normal points, which are independent of the `(rows, d)` `scores` of a.
    :param turns: `(rows, G)` the point of the row, from 1, at which each group is first drawn afresh.
    :param group: `(d,)` each score's.
    :param coded: the map from `(m, d)` scores to `(m, D)` coded points.
    """

    scores: np.ndarray
    fresh: np.ndarray
    turns: np.ndarray
    group: np.ndarray
    correlation: np.ndarray
    coded: Callable[[np.ndarray], Tensor]

    @property
    def a(self) -> Tensor:
        """`(rows, D)` each row's first point."""
        return self.coded(self.scores)

    def points(self, rows: np.ndarray) -> Tensor:
        """`(rows, 1 + G, D)`."""
        found = []
        for scores, fresh, turns in zip(self.scores[rows], self.fresh[rows], self.turns[rows], strict=True):
            order = np.argsort(-turns[self.group])
            factor = np.linalg.cholesky(self.correlation[order][:, order])
            kept = linalg.solve_triangular(factor, scores[order], lower=True)
            drawn = turns[self.group[order]] <= np.arange(len(turns) + 1)[:, None]
            found.append((np.where(drawn, fresh[order], kept) @ factor.T)[:, order.argsort()])
        return self.coded(np.concatenate(found)).unflatten(0, (len(rows), -1))

    def moments(self, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """As for `SobolDesign`, with one kind of effect: what a group's turn adds to half the squared change in f."""
        changes, turns = f - f[:, :1], self.turns[rows].T[None, :, None]
        before, after = (np.take_along_axis(changes, each, 1) for each in (turns - 1, turns))
        effects = (_product(after, after) - _product(before, before)) / 2
        return np.concatenate([0 * effects[:, :1], effects.sum(1, keepdims=True), effects], 1)


def columns_along(output: Expansion) -> np.ndarray:
    """Evenly spaced columns of a curve. A scalar has none."""
    count = len(output.columns) if output.curve else 0
    return np.linspace(0, count - 1, min(count, _MOST_ALONG)).round().astype(int)


@torch.inference_mode(False)
def sampled_indices(
    output: Expansion, design: SobolDesign | ShapleyDesign, blocks: int, columns: np.ndarray, generator: torch.Generator
) -> np.ndarray:
    """`(functions, 1 + columns, effects)` the design's effects over the variance, of the whole and of some columns."""
    a, reference, references, found = design.a, Draw(output, 0.5, smooth=True), [], []
    coordinates, modes = _linearised(output, a, generator)
    modes = modes / np.abs(modes).max()  # the squares could overflow
    forms = np.stack([modes @ modes.T, *(np.outer(mode, mode) for mode in modes.T[columns])])
    width = design.points(np.arange(1)).shape[1]
    for number, block in enumerate(np.array_split(np.arange(len(a)), blocks)):
        anchors = a[torch.randperm(len(a), generator=generator, device=a.device)[:_ANCHORS]]
        draw = Draw(output, (number + 0.5) / blocks, smooth=True)
        functions = draw.functions(anchors, _FUNCTIONS_PER_BLOCK, generator)
        moments: Any = 0.0
        for rows in np.array_split(block, min(len(block) * width // _POINTS_AT_A_TIME + 1, len(block))):
            # The estimators multiply values within a row only, so a row is the group that must be sampled jointly.
            x = output.fit.data.with_fillers(design.points(rows))
            sampled = torch.cat([each.at_groups(x) for each in functions], -1)
            values = coordinates(torch.cat([reference.mean(x)[..., None, :], sampled], -2))
            moments = moments + design.moments(values.permute(2, 1, 3, 0).cpu().numpy(), rows) * len(rows) / len(block)
        references.append(moments[:1].copy())
        found.append(_indices(moments, forms))
    indices = np.stack(found)  # (blocks, 1 + functions, forms, effects)
    own, errors = indices[:, 1:], indices[:, :1] - _indices(np.mean(references, 0), forms)
    # By regression over the blocks, since an uncertain input may matter to the reference and not to the other draws.
    centred = errors - errors.mean(0)
    covariance, variance = ((each * centred).mean((0, 1)) for each in (own, centred))
    slope = (covariance / variance.clip(min=np.finfo(float).tiny)).clip(0, 1)
    # The reference's own indices are a mean over the blocks, so this share of a block's error stays in the intervals.
    return np.concatenate(own - slope * errors * (1 - blocks**-0.5))


def _linearised(
    output: Expansion, x: Tensor, generator: torch.Generator
) -> tuple[Callable[[Tensor], Tensor], np.ndarray]:
    """A map from the coefficients to r coordinates, and `(r, P)` modes in which the output is linear in those.

    For a logged curve, the coordinates are its values in the columns that a pivoted QR factorisation picks.
    """
    if not output.logged:
        return lambda coefficients: coefficients, output.modes.cpu().numpy()
    curves = output.values(Draw(output, 0.5, smooth=True).sample(x[:_TRIAL_CURVES], 1, generator)[:, 0])
    centre, sd = curves.mean(0), curves.std(0)
    trial = ((curves - centre) / sd).nan_to_num(0.0, 0.0, 0.0).cpu().numpy()
    triangle, order = linalg.qr(trial, mode="r", pivoting=True)
    needed = int((abs(triangle.diagonal()) >= _MISSED * abs(triangle[0, 0])).sum())
    chosen = order[: min(needed, len(output.modes) + _EXTRA_COLUMNS)].tolist()
    modes = np.linalg.lstsq(trial[:, chosen], trial)[0] * sd.cpu().numpy()
    return lambda coefficients: (output.values(coefficients, chosen) - centre[chosen]) / sd[chosen], modes


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left @ right.swapaxes(-1, -2) / left.shape[-1]


def _indices(moments: np.ndarray, forms: np.ndarray) -> np.ndarray:
    """`(functions, forms, effects)` from a design's moments, for `(forms, r, r)` quadratic forms in f."""
    mean, forms = moments[:, :1, :1], forms.reshape(len(forms), -1)
    parts = np.concatenate([moments[:, 1:2] - mean.swapaxes(-1, -2) * mean, moments[:, 2:]], 1)
    found = (parts.reshape(*parts.shape[:2], -1) @ forms.T).swapaxes(1, 2)
    return found[..., 1:] / np.where(found[..., :1] > 0, found[..., :1], np.nan)  # a column may be constant
