"""What every method of inference returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Result, Seed
from mfgp_embed.gp.blocks import split_into_blocks
from mfgp_embed.gp.mixture import moments
from mfgp_embed.gp.predictive import Predictive, draws_at_a_time
from mfgp_embed.gp.typical import mean_slopes, typical_noise
from mfgp_embed.inference.problem import Problem

NUM_PROBES = 30


class Draws(NamedTuple):
    """Draws by chain, and what each gives in the user's units. A point estimate is one chain of one draw."""

    vectors: Tensor  # (chains, draws, size)
    projections: Tensor  # (chains, draws, D, d)
    log_likelihood: Tensor  # (chains, draws, outputs)
    probes: Tensor  # (chains, draws, outputs, NUM_PROBES): the top level's mean at `probe_points`
    probe_sds: Tensor  # the same for its standard deviation
    rho: Tensor  # (chains, draws, outputs, L - 1)
    noise_sd: Tensor  # (chains, draws, outputs, L)

    @classmethod
    def gather(cls, groups: list[list[Result]]) -> "Draws":
        """Join the stretches of each group of chains, as `describe` makes them."""
        return cls(*(torch.cat([torch.cat([part[name] for part in own], 1) for own in groups]) for name in cls._fields))

    def of_output(self, problem: Problem, k: int) -> "Draws":
        """Those of one of the problem's outputs."""
        return Draws(problem.split(self.vectors)[k], self.projections, *(each[:, :, [k]] for each in self[2:]))


@dataclass(frozen=True)
class Inferred:
    """A solved problem.

    :param problem: under the model that the draws belong to.
    :param notes: what else the summary should say, ready for JSON.
    :param dimensions: one entry for each dimension that was fitted, if it was to be chosen.
    :param tuning: that of the chains, for a later fit to start from.
    """

    problem: Problem
    draws: Draws
    notes: dict[str, Any] = field(default_factory=dict)
    dimensions: list[dict[str, Any]] = field(default_factory=list)
    tuning: dict[str, Tensor] = field(default_factory=dict)


def probe_points(problem: Problem) -> Tensor:
    """Fixed points among the runs that are none of them: each input lies at random between those of two runs."""
    x = problem.runs[0].x
    generator = Seed(("probes",)).generator(x.device)
    a, b = x[torch.randint(len(x), (2, NUM_PROBES), generator=generator, device=x.device)]
    return a.lerp(b, torch.rand(a.shape, generator=generator, dtype=x.dtype, device=x.device))


@torch.no_grad()
def describe(problem: Problem, vectors: Tensor, projections: Tensor) -> Result:
    """The fields of `Draws`, from `(chains, draws, ...)` vectors and projections. A large table's first block
    stands for it in all but the likelihood."""
    probes, top, outputs = probe_points(problem), problem.model.num_levels - 1, []
    for model, runs, own in zip(problem.models, problem.runs, problem.split(vectors), strict=True):
        blocks, pieces = split_into_blocks(runs), []
        size = draws_at_a_time(blocks[0])
        for draws in zip(own.flatten(0, 1).split(size), projections.flatten(0, 1).split(size), strict=True):
            first = Predictive(model, blocks[0], *draws)
            others = (Predictive(model, block, *draws).log_likelihood() for block in blocks[1:])
            mean, variance = first.marginal(probes, top)
            at_probes = moments(first.transform.at(top), mean, variance.sqrt())
            pieces.append((sum(others, first.log_likelihood()), *at_probes, mean_slopes(first), typical_noise(first)))
        outputs.append([torch.cat(each).unflatten(0, vectors.shape[:2]) for each in zip(*pieces, strict=True)])
    return Draws(vectors, projections, *(torch.stack(each, 2) for each in zip(*outputs, strict=True)))._asdict()
