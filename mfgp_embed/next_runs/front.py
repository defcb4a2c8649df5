"""The best feasible merits so far, and how much a new run is expected to add to the volume that they dominate.

With one objective that is the expected improvement. The region that is not dominated is cut into cells, and since
the objectives are independent, each cell's expected share is a product of one-dimensional improvements.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mfgp_embed.next_runs.improvement import Aim

_NOTHING = -1e100  # the logarithm of an empty cell's volume; -inf would give NaN gradients
_ELEMENTS_AT_A_TIME = 2**20

Moments = dict[str, tuple[Tensor, Tensor]]
"""Means and standard deviations by output, in the top level's standardised units."""


def non_dominated(merits: Tensor) -> Tensor:
    """`(..., n)` whether no other of `(..., n, M)` points is as good in every merit and better in one."""
    if not merits.shape[-2]:
        return merits.new_zeros(merits.shape[:-1], dtype=torch.bool)
    if merits.shape[-1] == 1:
        return merits[..., 0] == merits.amax(-2)
    # BoTorch is imported only for several objectives, since importing it changes GPyTorch's global settings.
    from botorch.utils.multi_objective.pareto import is_non_dominated

    return is_non_dominated(merits, deduplicate=False)


def hypervolume(merits: Tensor, reference: Tensor) -> float:
    """The volume above `(M,)` reference that `(n, M)` points dominate, for M of 2 or more."""
    from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning

    return float(DominatedPartitioning(reference, merits).compute_hypervolume())


class Front:
    """`(n, M)` merits above a `(M,)` reference point. Once runs are planned, there is one front per scenario."""

    def __init__(self, aims: Mapping[str, Aim], merits: Tensor, reference: Tensor) -> None:
        self._aims, self._reference = aims, reference
        self._merits = torch.cat([reference[None], merits.maximum(reference)])[None]
        self._cells: Tensor | None = None  # (2, S, cells, M) corners, found when first needed

    def add(self, merits: Tensor, feasible: Tensor) -> None:
        """Add a run with `(S, M)` merits, in those of the S scenarios in which it is feasible."""
        merits = torch.where(feasible[:, None], merits.maximum(self._reference), self._reference)
        self._merits = torch.cat([self._merits.expand(len(merits), -1, -1), merits[:, None]], 1)
        self._cells = None

    def log_gain(self, moments: Moments) -> Tensor:
        """`(m, S)` log expected gain in volume, from each objective's `(m, S)` means and `(m, 1)` sds."""
        real, edges = self._cut()
        rows, parts = max(_ELEMENTS_AT_A_TIME // (real.numel() * len(edges)), 1), []
        for start in range(0, len(next(iter(moments.values()))[0]), rows):
            total = torch.where(real, 0.0, self._merits.new_tensor(_NOTHING))
            for (name, aim), (lower, upper, bounded) in zip(self._aims.items(), edges, strict=True):
                mean, sd = (each[start : start + rows, :, None] for each in moments[name])
                share = aim.log_improvement(mean, sd, lower)
                if bounded.any():
                    beyond = (aim.log_improvement(mean, sd, upper) - share).clamp_max(-torch.finfo(sd.dtype).eps)
                    share = share + bounded * (-beyond.expm1()).log()
                total = total + share
            parts.append(total.logsumexp(-1))
        return torch.cat(parts)

    def chance(self, moments: Moments) -> Tensor:
        """`(m, S)` the probability of any gain."""
        total, edges = self._cut()
        for (name, aim), (lower, upper, bounded) in zip(self._aims.items(), edges, strict=True):
            mean, sd = (each[..., None] for each in moments[name])
            total = total * (aim.chance(mean, sd, lower) - bounded * aim.chance(mean, sd, upper))
        return total.sum(-1)

    def _cut(self) -> tuple[Tensor, list[tuple[Tensor, ...]]]:
        """`(S, cells)` which cells are no padding, and in each merit their finite edges and whether they have a top."""
        if self._cells is None and len(self._aims) == 1:
            best = self._merits.amax(1, keepdim=True)
            self._cells = torch.stack([best, torch.full_like(best, torch.inf)])
        elif self._cells is None:
            from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning

            cells = [FastNondominatedPartitioning(self._reference, own).get_hypercell_bounds() for own in self._merits]
            self._cells = pad_sequence([own.transpose(0, 1) for own in cells]).transpose(0, 2)
        lower, upper = self._cells
        edges = (each.unbind(-1) for each in (lower, upper.where(upper.isfinite(), lower), upper.isfinite()))
        return (upper > lower).all(-1), list(zip(*edges, strict=True))
