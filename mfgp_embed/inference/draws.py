"""What every method of inference returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Result, Seed
from mfgp_embed.gp.likelihood import gaussian_log_density
from mfgp_embed.inference.posterior import Posterior, Problem

NUM_PROBES = 30


class Draws(NamedTuple):
    """Draws by chain. A point estimate is one chain of one draw."""

    vectors: Tensor  # (chains, draws, size)
    projections: Tensor  # (chains, draws, D, d)
    log_likelihood: Tensor  # (chains, draws, outputs), of the standardised outputs
    probes: Tensor  # (chains, draws, outputs, NUM_PROBES): the top level's mean at `probe_points`

    @classmethod
    def gather(cls, chains: list[list[Result]]) -> "Draws":
        """Join each chain's stretches, as `describe` makes them."""
        return cls(
            *(torch.stack([torch.cat([part[name] for part in chain]) for chain in chains]) for name in cls._fields)
        )


@dataclass(frozen=True)
class Inferred:
    """A solved problem.

    :param problem: at the dimension in use, and under the model that the draws belong to.
    :param notes: what else the summary should say, ready for JSON.
    :param dimensions: one entry for each dimension that was tried, if it was chosen.
    :param unused_levels: how many of the cheapest levels were left out, as misleading.
    """

    problem: Problem
    draws: Draws
    notes: dict[str, Any] = field(default_factory=dict)
    dimensions: list[dict[str, Any]] = field(default_factory=list)
    unused_levels: int = 0


def evenly_spaced(total: int, most: int, device: torch.device) -> Tensor:
    """At most `most` indices below `total`: the middles of equal stretches."""
    count = min(total, most)
    return (2 * torch.arange(count, device=device) + 1) * total // (2 * count)


def probe_points(problem: Problem) -> Tensor:
    """Fixed points that are spread like the runs but are none of them: each is a sum of two runs, over sqrt(2)."""
    x = problem.runs[0].x
    rows = torch.randint(len(x), (2, NUM_PROBES), generator=Seed(("probes",)).generator(x.device), device=x.device)
    return x[rows].sum(0) * 0.5**0.5


def describe(posterior: Posterior, points: list[tuple[Tensor, Tensor]]) -> Result:
    """The fields of `Draws` for one stretch of a chain, from its vectors and projections."""
    probes, top = probe_points(posterior.problem), posterior.problem.model.num_levels - 1
    rows = []
    for vector, projection in points:
        outputs = posterior.predictives(vector, projection)
        densities = [
            sum(
                (gaussian_log_density(block.factor, block.runs.y @ block.weights) for block in blocks),
                vector.new_zeros(()),
            )
            for blocks in outputs
        ]
        row = {
            "vectors": vector,
            "projections": projection,
            "log_likelihood": torch.stack(densities),
            "probes": torch.stack([blocks[0].mean(probes, top) for blocks in outputs]),
        }
        rows.append(row)
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
