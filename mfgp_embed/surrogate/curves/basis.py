"""The principal components that all levels' curves share, and what they leave out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.runs import evenly_spaced

MOST_MODES = 24
"""The largest basis."""

# The basis grows until it leaves out this share of the variance, or this many times what the largest one leaves out.
_NEGLIGIBLE, _NEARLY_ALL = 1e-5, 1.25
_FOLDS, _MOST_RUNS, _LEFT_OUT_MODES = 5, 400, 16
# Where standard errors explain all that is left out, this share of its variance still counts as the curve's own.
_LEAST_OWN_SHARE = 0.1


class Basis(NamedTuple):
    """A level's curve is `centre + c @ modes`, plus a left-out part that is independent from one run to the next."""

    centre: Tensor  # (L, P)
    modes: Tensor  # (L, k, P)
    left_out_variance: Tensor  # (L, P)
    left_out_modes: Tensor  # (L, q, P): the leading shapes of that part; the rest is independent along the curve
    se: Tensor  # (L, P): the root mean square of the runs' standard errors

    def sample_left_out(self, level: int, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """`(*shape, P)` independent samples of a level's left-out part."""
        modes = self.left_out_modes[level]
        rest = (self.left_out_variance[level] - modes.square().sum(0)).clamp_min(0).sqrt()
        normals = modes.new_empty(*shape, len(modes) + len(rest)).normal_(generator=generator)
        return normals[..., : len(modes)] @ modes + normals[..., len(modes) :] * rest


def find_basis(values: Tensor, levels: Tensor, designs: Tensor, se: Tensor) -> Basis:
    """The basis of `(n, P)` curves, with the same orthonormal modes at every level.

    Its size and its left-out part come from held-out curves, since a basis fits its own curves too well.

    :param designs: `(n,)` numbers that runs at the same inputs share.
    :param se: `(L, P)`.
    """
    count, given = len(se), levels.unique().tolist()
    nearest = [min(given, key=lambda other: abs(other - level)) for level in range(count)]
    centre = torch.stack([values[levels == level].mean(0) for level in nearest])
    members = [(levels == level).nonzero()[:, 0] for level in given]
    rows = torch.cat([own[evenly_spaced(len(own), _MOST_RUNS, own.device)] for own in members])
    deviations, levels = values[rows] - centre[levels[rows]], levels[rows]
    # Each level counts by its shape, whatever its units, and the top one as much as all the others.
    sizes = torch.stack([deviations[levels == level].norm() for level in range(count)])
    shares = sizes.new_tensor([1 / max(count - 1, 1)] * (count - 1) + [1.0])
    weights = (shares.sqrt() / sizes).where(sizes > 0, 0.0)[levels, None]
    axes = torch.linalg.svd(deviations * weights, full_matrices=False)[2]
    reduced, folds = deviations @ axes.mT, designs[rows].unique(return_inverse=True)[1] % _FOLDS
    held_out = [
        (folds == fold, torch.linalg.svd((reduced * weights)[folds != fold], full_matrices=False)[2][:MOST_MODES])
        for fold in folds.unique()
    ]
    size = _choose_size(reduced * weights, held_out)
    residuals = torch.zeros_like(reduced)
    for held, own in held_out:
        residuals[held] = reduced[held] - reduced[held] @ own[:size].mT @ own[:size]
    variance, shapes = _left_out(residuals @ axes, levels, se)
    return Basis(centre, axes[:size].repeat(count, 1, 1), variance, shapes, se)


def _choose_size(curves: Tensor, held_out: list[tuple[Tensor, Tensor]]) -> int:
    captured = curves.new_zeros(MOST_MODES)
    for held, axes in held_out:
        captured[: len(axes)] += (curves[held] @ axes.mT).square().sum(0)
    total = curves.square().sum()
    left = (total - captured.cumsum(0)).clamp_min(0)
    return int((left > (_NEARLY_ALL * left[-1]).maximum(_NEGLIGIBLE * total)).sum()) + 1


def _left_out(residuals: Tensor, levels: Tensor, se: Tensor) -> tuple[Tensor, Tensor]:
    """Each level's variance and leading shapes. One with fewer than two runs takes those of the nearest."""
    counts = levels.bincount(minlength=len(se)).tolist()
    enough = [level for level, runs in enumerate(counts) if runs >= min(2, max(counts))]
    variances, shapes = [], []
    for level in range(len(se)):
        source = min(enough, key=lambda other: abs(other - level))
        own, runs = residuals[levels == source], counts[source]
        own = own * math.sqrt((runs + 1) / (runs * max(runs - 1, 1)))  # the level's mean is uncertain too
        own = own * (1 - se[source].square() / own.square().sum(0)).nan_to_num(1.0).clamp_min(_LEAST_OWN_SHARE).sqrt()
        _, singular, axes = torch.linalg.svd(own, full_matrices=False)
        leading = (singular[:, None] * axes)[:_LEFT_OUT_MODES]
        variances.append(own.square().sum(0))
        shapes.append(torch.nn.functional.pad(leading, (0, 0, 0, _LEFT_OUT_MODES - len(leading))))
    return torch.stack(variances), torch.stack(shapes)
