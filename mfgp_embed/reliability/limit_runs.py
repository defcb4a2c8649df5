"""Where runs most narrow a failure probability: at likely points that the model cannot yet call safe or failed.

A point u with the margin m and its standard deviation s is misjudged with the probability Phi(-|m| / s). A run lowers
that by about phi(m / s) times the share of s^2 that it explains, so those are the weights of an integrated variance.
"""

import numpy as np
import torch

from mfgp_embed.next_runs.variance_reduction import Focus
from mfgp_embed.reliability.scatter import ScatterSearch
from mfgp_embed.reliability.subset import subset_simulation

# Each half of the points is found with the model's standard deviations times one of these. The first looks for further
# failure regions, which a model that has seen one is too sure do not exist. Its points lie mostly on the safe side,
# where the inputs are likelier, so the second keeps to the limit itself.
_DOUBTS = 2.0, 0.5
_SUBSET_POINTS, _FOCUS_POINTS = 500, 200


@torch.no_grad()
def near_the_limits(search: ScatterSearch) -> list[Focus]:
    """For each limit of each output, points that might lie on either side of it."""
    return [
        _near(search, name, side, doubt)
        for name, ends in search.goal.limits.items()
        for side in np.flatnonzero(np.isfinite(ends)).tolist()
        for doubt in _DOUBTS
    ]


def _near(search: ScatterSearch, name: str, side: int, doubt: float) -> Focus:
    design, rng = search.box.lower, search.rng

    def margins(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = (each.cpu().numpy() for each in search.predicted(name, design, u[:, :-1]))
        return (mean - search.limits[name][side]) * (1, -1)[side], sd

    def drawn(u: np.ndarray) -> np.ndarray:
        """The last coordinate is the model's error, so the points reach every region that might fail."""
        mean, sd = margins(u)
        return mean + doubt * sd * u[:, -1]

    found = subset_simulation(drawn, search.scatter.dimension + 1, rng, _SUBSET_POINTS)
    mean, sd = margins(found.u)
    chances = torch.tensor(np.log(found.weights) - (mean / sd / doubt) ** 2 / 2).softmax(0).numpy()
    rows, counts = np.unique(rng.choice(len(chances), _FOCUS_POINTS, p=chances), return_counts=True)
    weights = design.new_tensor(counts / _FOCUS_POINTS / sd[rows] ** 2)
    return Focus(name, search.made(design, found.u[rows, :-1]), weights)
