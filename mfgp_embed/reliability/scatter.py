"""How what is made differs from a design, and a search over designs as they are made."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.data.categories import encode
from mfgp_embed.next_runs.goal import Goal
from mfgp_embed.next_runs.search import Search
from mfgp_embed.next_runs.space import Space
from mfgp_embed.next_runs.variance_reduction import Focus
from mfgp_embed.reliability.subset import subset_simulation
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.uncertain import UncertainInputs

FARTHEST_SCORE = 4.5
"""An uncertain input's bounds lie at this normal score. They hold the first design, and later runs may pass them."""

# Each half of the points near a limit is found with the model's standard deviations times one of these. The first looks
# for further failure regions, which a model that has seen one is too sure do not exist. Its points lie mostly on the
# safe side, where the inputs are likelier, so the second keeps to the limit itself.
_DOUBTS = 2.0, 0.5
SUBSET_POINTS, _FOCUS_POINTS = 500, 200


class Scatter(NamedTuple):
    """The uncertain inputs, and the standard deviation of each chosen input that is not made exactly.

    A point `u` of standard normal space has a coordinate for each of the first, and then for each of the second.
    """

    inputs: UncertainInputs
    sds: dict[str, float]

    @property
    def dimension(self) -> int:
        """Of standard normal space, which is 0 if nothing scatters."""
        return len(self.inputs.names) + len(self.sds)

    def made(self, space: Space, designs: Tensor, u: np.ndarray) -> Tensor:
        """`(..., m, D)` the raw inputs of `(..., D)` designs at m points, differentiable in the designs."""
        names, values = self.inputs.names, np.zeros((len(u), len(space.columns)))
        uncertain, chosen = ([space.columns.index(name) for name in each] for each in (names, self.sds))
        values[:, uncertain] = self.inputs.values(u[:, : len(names)])
        values[:, chosen] = u[:, len(names) :] * list(self.sds.values())
        for name, labels in self.inputs.labels.items():
            column = values[:, space.columns.index(name)]
            column[:] = encode(labels, space.labels[name])[column.astype(int)]
        kept = designs.new_tensor([name not in names for name in space.columns])
        return (designs * kept).unsqueeze(-2) + designs.new_tensor(values)


class ScatterSearch(Search):
    """A search whose `box` spans the uncertain inputs too. The other arguments are those of `Search`."""

    # It predicts at tens of thousands of points, and no single run is an answer that must be kept exactly.
    most_draws, interpolates = 8, False

    def __init__(self, scatter: Scatter, fit: Fit, goal: Goal, **arguments: Any) -> None:
        super().__init__(fit, goal, **arguments)
        self.scatter = scatter

    def made(self, designs: Tensor, u: np.ndarray) -> Tensor:
        """As `Scatter.made`."""
        return self.scatter.made(self.box, designs, u)

    def about(self, design: Tensor) -> UncertainInputs:
        """All the inputs of a `(D,)` design, as an analysis takes them."""
        inputs, sds = self.scatter
        [values] = self.box.to_frame(design[None], blanks=False).to_dict("records")
        return inputs.at({str(name): values[name] for name in values if name not in inputs.names}, sds)

    def predicted(self, name: str, designs: Tensor, u: np.ndarray) -> Tensor:
        """`(2, ..., m)` an output's standardised means and standard deviations, for `(..., D)` designs at m points."""
        x = self.made(designs, u)
        return self.processes[name].moments(x.flatten(0, -2)).unflatten(1, x.shape[:-1])

    @torch.no_grad()
    def near_the_limits(self) -> list[Focus]:
        """Where runs most narrow a failure probability: at likely points that the model cannot yet call safe or failed.

        A point with the margin m and its standard deviation s is misjudged with the probability Phi(-|m| / s). A run
        lowers that by about phi(m / s) times the share of s^2 that it explains, which gives the points' weights.
        """
        cases = product(self.limits, (0, 1), _DOUBTS)
        return [self._near(name, side, doubt) for name, side, doubt in cases if np.isfinite(self.limits[name][side])]

    def _near(self, name: str, side: int, doubt: float) -> Focus:
        design, rng = self.box.lower, self.rng

        def margins(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean, sd = self.predicted(name, design, u[:, :-1]).cpu().numpy()
            return (mean - self.goal.limits[name][side]) * (1, -1)[side], sd

        def drawn(u: np.ndarray) -> np.ndarray:
            """The last coordinate is the model's error, so the points reach every region that might fail."""
            mean, sd = margins(u)
            return mean + doubt * sd * u[:, -1]

        found = subset_simulation(drawn, self.scatter.dimension + 1, rng, SUBSET_POINTS)
        mean, sd = margins(found.u)
        chances = torch.tensor(np.log(found.weights) - (mean / sd / doubt) ** 2 / 2).softmax(0).numpy()
        rows, counts = np.unique(rng.choice(len(chances), _FOCUS_POINTS, p=chances), return_counts=True)
        weights = design.new_tensor(counts / _FOCUS_POINTS / sd[rows] ** 2)
        return Focus(name, self.made(design, found.u[rows, :-1]), weights)
