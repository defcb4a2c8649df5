"""The best feasible merits so far, and how much a new run is expected to add to the volume that they dominate.

With one objective that is the expected improvement. The region that is not dominated is cut into cells, and since
the objectives are independent, each cell's expected share is a product of one-dimensional improvements.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mfgp_embed.next_runs.improvement import Aim

_NOTHING = -1e100  # the logarithm of an empty cell's volume; -inf would give NaN gradients
_ELEMENTS_AT_A_TIME = 2**20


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

    def __init__(self, aims: Sequence[Aim], merits: Tensor, reference: Tensor) -> None:
        self._aims, self._reference = aims, reference
        self._merits = torch.cat([reference[None], merits.maximum(reference)])[None]
        self._cells: tuple[Tensor, Tensor] | None = None

    def add(self, merits: Tensor, feasible: Tensor) -> None:
        """Add a run with `(S, M)` merits, in those of the S scenarios in which it is feasible."""
        merits = torch.where(feasible[:, None], merits.maximum(self._reference), self._reference)
        self._merits = torch.cat([self._merits.expand(len(merits), -1, -1), merits[:, None]], 1)
        self._cells = None

    def log_gain(self, means: Sequence[Tensor], sds: Sequence[Tensor]) -> Tensor:
        """`(m, S)` log expected gain in volume, from each objective's `(m, S)` means and `(m, 1)` sds."""
        bottoms, tops = self._cut()
        rows = max(_ELEMENTS_AT_A_TIME // bottoms.numel(), 1)
        parts = []
        for start in range(0, len(means[0]), rows):
            total = torch.where((tops > bottoms).all(-1), 0.0, bottoms.new_tensor(_NOTHING))
            for k, aim in enumerate(self._aims):
                mean, sd = (each[k][start : start + rows, :, None] for each in (means, sds))
                lower, upper, bounded = self._edges(k)
                share = aim.log_improvement(mean, sd, lower)
                if bounded.any():
                    beyond = (aim.log_improvement(mean, sd, upper) - share).clamp_max(-torch.finfo(sd.dtype).eps)
                    share = share + bounded * (-beyond.expm1()).log()
                total = total + share
            parts.append(total.logsumexp(-1))
        return torch.cat(parts)

    def chance(self, means: Sequence[Tensor], sds: Sequence[Tensor]) -> Tensor:
        """`(m, S)` the probability of any gain."""
        bottoms, tops = self._cut()
        total = (tops > bottoms).all(-1).to(bottoms)
        for k, aim in enumerate(self._aims):
            moments, (lower, upper, bounded) = (means[k][..., None], sds[k][..., None]), self._edges(k)
            total = total * (aim.chance(*moments, lower) - bounded * aim.chance(*moments, upper))
        return total.sum(-1)

    def _edges(self, k: int) -> tuple[Tensor, Tensor, Tensor]:
        """`(S, cells)` finite lower and upper edges in one merit, and where the upper one is real."""
        lower, upper = (each[..., k] for each in self._cut())
        bounded = upper.isfinite()
        return lower, torch.where(bounded, upper, lower), bounded

    def _cut(self) -> tuple[Tensor, Tensor]:
        """`(S, cells, M)` lower and upper corners, padded with empty cells. They are found when first needed."""
        if self._cells is None and len(self._aims) == 1:
            best = self._merits.amax(1, keepdim=True)
            self._cells = best, torch.full_like(best, torch.inf)
        elif self._cells is None:
            from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning

            cells = [
                FastNondominatedPartitioning(self._reference, each).get_hypercell_bounds() for each in self._merits
            ]
            bottoms, tops = (pad_sequence([each[k] for each in cells], batch_first=True) for k in (0, 1))
            self._cells = bottoms, tops
        return self._cells
