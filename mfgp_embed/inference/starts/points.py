"""Starting points, and what is done with them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.inference.problem import Problem
from mfgp_embed.model.parameters import Role


class Starts(NamedTuple):
    """Starting points, best first. A score is the log density of the held-out runs, with any prior's on W."""

    vectors: Tensor  # (k, size)
    projections: Tensor  # (k, D, d)
    scores: Tensor  # (k,)
    tuning: Mapping[str, Tensor] = {}  # (k, ...) that of the chains which ended at these points

    @property
    def points(self) -> list[tuple[Tensor, Tensor]]:
        """Each vector with its projection."""
        return list(zip(self.vectors, self.projections, strict=True))


def initial_hyperparameters(problem: Problem, lengthscale: float | None = None) -> Tensor:
    """Where the parameters declare that searches begin, which any data can be fitted from."""
    vector = problem.gather(lambda parameter: parameter.mean if parameter.start is None else parameter.start)
    if lengthscale is not None and Role.LENGTHSCALE in problem.model.layout:
        vector[problem.positions(Role.LENGTHSCALE)] = vector.new_tensor(math.log(lengthscale))
    return vector


def leading_columns(problem: Problem, vector: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
    """The same point with its directions in order of the slope along them, so that the last can be cut off."""
    if Role.LENGTHSCALE not in problem.model.layout:
        return vector, projection
    owners = [(model, own.clone()) for model, own in zip(problem.models, problem.split(vector), strict=True)]
    slopes = torch.stack([model.embedding.slopes(model.layout.values(own)) for model, own in owners]).norm(dim=0)
    order = (slopes * (problem.relevance(vector) * projection).norm(dim=0)).argsort(descending=True)
    for model, own in owners:
        for name, part in model.layout.unpack(own).items():
            if "direction" in model.layout.parameters[name].axes:
                part.copy_(part[..., order])
    return problem.join([own for _, own in owners]), projection[:, order]
