"""How far from its runs a study seeks the next ones. That radius follows the success of each round."""

import torch
from torch import Tensor

from mfgp_embed.next_runs.front import non_dominated
from mfgp_embed.next_runs.maximization import nearest_runs
from mfgp_embed.next_runs.search import Search

# The radius grows to this factor times a step that succeeded, and shrinks by it after a round that did not. The least
# radius still covers most of the space where few inputs matter, so that other optima can be found.
_FACTOR, _LEAST_RADIUS = 1.5, 0.5


@torch.no_grad()
def next_radius(search: Search, radius: float, old: Tensor, new: Tensor) -> float:
    """The radius after a round that added the `(m, D)` designs `new` to the `(n, D)` designs `old`.

    Runs are judged by their fitted top-level values, so that cheap ones count too. A round has succeeded if one of its
    runs is now the best, or is on the front. While no run is feasible, the best is the nearest to being so.
    """
    box, runs = search.box, torch.cat([old, new])
    moments = search.known(runs)
    violation = search.violation(moments).where(box.holds_runs(runs), torch.inf)
    rows = (violation == violation.min()).nonzero()[:, 0]
    rows = rows[non_dominated(search.merits(moments)[rows])]
    if not len(leaders := new[rows[rows >= len(old)] - len(old)]):
        return max(radius / _FACTOR, _LEAST_RADIUS)
    steps = (box.to_unit(leaders) - nearest_runs(box, leaders, old)) * ~box.labelled[box.free]
    return max(radius, _FACTOR * min(float(steps.norm(dim=1).max()), radius))
