"""Starting points, and what is done with them."""

import math
from typing import NamedTuple

from torch import Tensor

from mfgp_embed.inference.problem import Problem


class Starts(NamedTuple):
    """Starting points, best first. A score is the log density of the held-out runs, with any prior's on W."""

    vectors: Tensor  # (k, size)
    projections: Tensor  # (k, D, d)
    scores: Tensor  # (k,)
    tuning: dict[str, Tensor] | None = None  # (k, ...) that of the chains which ended at these points

    @property
    def points(self) -> list[tuple[Tensor, Tensor]]:
        """Each vector with its projection."""
        return list(zip(self.vectors, self.projections, strict=True))


def initial_hyperparameters(problem: Problem, lengthscale: float | None = None) -> Tensor:
    """Where the parameters declare that searches begin, which any data can be fitted from."""
    vector = problem.gather(lambda parameter: parameter.mean if parameter.start is None else parameter.start)
    if lengthscale is not None and "lengthscale" in problem.model.layout:
        vector[problem.positions("lengthscale")] = vector.new_tensor(math.log(lengthscale))
    return vector


def leading_columns(problem: Problem, vector: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
    """The same point with its directions in order of the slope along them, so that the last can be cut off."""
    if "lengthscale" not in problem.model.layout:
        return vector, projection
    slopes = vector[problem.positions("amplitude")][..., None] - vector[problem.positions("lengthscale")]
    sizes = slopes.exp().norm(dim=(0, 1)) * (problem.relevance(vector) * projection).norm(dim=0)
    order, vector = sizes.argsort(descending=True), vector.clone()
    for name, parameter in problem.model.layout.parameters.items():
        if "direction" in parameter.axes:
            vector[problem.positions(name)] = vector[problem.positions(name)[..., order]]
    return vector, projection[:, order]
