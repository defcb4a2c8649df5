"""Three approximations of a large table's likelihood, against the exact one: blocks, Vecchia and inducing points.

    python experiments/wing_stand_in.py --out results/wing1600 --extra-cheap 1440
    python experiments/approximations.py results/wing1600/train.csv [--points 6]

They are compared where a sampler must find its way: at posterior draws given the small table, which the large table's
gradient should pull towards its own posterior. All go through autograd, so that their times can be compared.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from printing import print_table
from scale import Table, example_tables, wing_tables
from torch import Tensor

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import MfgpWarning
from mfgp_embed.gp.blocks import split_into_blocks
from mfgp_embed.gp.linear_algebra import stable_cholesky
from mfgp_embed.gp.runs import Runs, evenly_spaced
from mfgp_embed.model.model import Model
from mfgp_embed.stiefel.geometry import project_tangent

NEIGHBOURS, INDUCING = 20, 200


class Process:
    """The prior at one vector and projection. Each method is a log likelihood, up to a constant."""

    def __init__(self, model: Model, vector: Tensor, projection: Tensor) -> None:
        self.model, self.projection, self.values = model, projection, model.layout.values(vector)
        self.noise, self.transform = model.noise.by_level(self.values), model.output(self.values)

    def between(self, a: Runs, b: Runs, diag: bool = False) -> Tensor:
        left = self.model.embed(self.values, self.projection, a.x, a.levels)
        right = left if a is b else self.model.embed(self.values, self.projection, b.x, b.levels)
        return self.model.covariance(self.values, left, right, diag)

    def targets(self, runs: Runs) -> tuple[Tensor, Tensor]:
        """The values on the process's scale, with their log Jacobians."""
        return self.transform.at(runs.levels).with_log_slope(runs.y)

    def one_by_one(self, runs: Runs) -> Tensor:
        """`(..., n)` log densities of each run given those before it."""
        factor = stable_cholesky(self.between(runs, runs) + self.noise[runs.levels].diag_embed())
        y, log_slopes = self.targets(runs)
        whitened = torch.linalg.solve_triangular(factor, y[..., None], upper=False)[..., 0]
        return log_slopes - whitened.square() / 2 - factor.diagonal(dim1=-2, dim2=-1).log()

    def exact(self, runs: Runs) -> Tensor:
        return self.one_by_one(runs).sum()

    def blocks(self, blocks: list[Runs]) -> Tensor:
        return torch.stack([self.exact(block) for block in blocks]).sum()

    def vecchia(self, runs: Runs, groups: Tensor) -> Tensor:
        return self.exact(runs[torch.arange(NEIGHBOURS)]) + self.one_by_one(runs[groups])[:, -1].sum()

    def inducing_points(self, runs: Runs, inducing: Runs) -> Tensor:
        """FITC (Snelson and Ghahramani, 2006), which keeps each run's own variance."""
        own = self.between(inducing, inducing)
        factor = stable_cholesky(own + 1e-8 * own.diagonal().diag())
        features = torch.linalg.solve_triangular(factor, self.between(inducing, runs), upper=False).mT
        rest = (self.between(runs, runs, True) - features.square().sum(1)).clamp_min(0) + self.noise[runs.levels]
        normal = torch.distributions.LowRankMultivariateNormal(torch.zeros_like(runs.y), features, rest)
        y, log_slopes = self.targets(runs)
        return normal.log_prob(y) + log_slopes.sum()


@torch.no_grad()
def neighbour_groups(process: Process, runs: Runs) -> Tensor:
    """Each later run after the earlier ones that it is most correlated with. A sampler could not choose so well."""
    matrix = process.between(runs, runs)
    closeness = matrix.abs() / matrix.diagonal().sqrt()
    closeness.masked_fill_(torch.ones_like(matrix, dtype=torch.bool).triu(), -math.inf)
    return torch.cat([closeness.topk(NEIGHBOURS).indices, torch.arange(len(runs))[:, None]], 1)[NEIGHBOURS:]


def gradients(model: Model, method: Callable[[Process], Tensor], *point: Tensor) -> tuple[Tensor, Tensor, float]:
    """The gradients in the vector and along the manifold, and the seconds that they took."""
    vector, projection = (each.clone().requires_grad_() for each in point)
    start = time.perf_counter()
    by_vector, by_projection = torch.autograd.grad(method(Process(model, vector, projection)), (vector, projection))
    return by_vector, project_tangent(point[1], by_projection).flatten(), time.perf_counter() - start


def compare(small: Table, large: Table, points: int) -> Iterator[dict[str, Any]]:
    """A row for each approximation at each draw."""
    # The outliers' switches and a nonlinear link's guide belong to the small table's runs, and would not carry over.
    model = MultiFidelityGP(dim=2, chains=1, draws=60, n_jobs=1, noise_model="gaussian", link="linear")
    [output] = model.fit(*small[:3]).fit_.outputs
    x, y, levels = (torch.tensor(pd.DataFrame(each).to_numpy()).squeeze(1) for each in large[:3])
    shuffled = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    runs = Runs(x, y, levels)
    runs = runs[shuffled[levels[shuffled].argsort(stable=True)]]
    share = INDUCING // output.model.num_levels
    inducing = runs[torch.cat([(runs.levels == level).nonzero()[:share, 0] for level in levels.unique()])]
    for draw in evenly_spaced(output.draws.vectors.shape[1], points, x.device):
        point = output.draws.vectors[0, draw], output.draws.projections[0, draw]
        groups = neighbour_groups(Process(output.model, *point), runs)
        exact = gradients(output.model, partial(Process.exact, runs=runs), *point)
        for name, method in {
            "blocks": partial(Process.blocks, blocks=split_into_blocks(runs)),
            "Vecchia": partial(Process.vecchia, runs=runs, groups=groups),
            "inducing points": partial(Process.inducing_points, runs=runs, inducing=inducing),
        }.items():
            own = gradients(output.model, method, *point)
            yield {
                "approximation": name,
                "cosine, hyperparameters": float(torch.cosine_similarity(own[0], exact[0], 0)),
                "cosine, W": float(torch.cosine_similarity(own[1], exact[1], 0)),
                "time over exact": own[2] / exact[2],
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("larger_wing", type=Path)
    parser.add_argument("--points", type=int, default=6)
    given = parser.parse_args()
    warnings.simplefilter("ignore", MfgpWarning)
    torch.set_num_threads(1)
    rows = []
    for tables in (example_tables(), wing_tables(given.larger_wing)):
        (name, small), (_, large), *_ = tables.items()
        rows += [{"table": name} | row for row in compare(small, large, given.points)]
    print_table(pd.DataFrame(rows).groupby(["table", "approximation"], sort=False).median().reset_index())


if __name__ == "__main__":
    main()
