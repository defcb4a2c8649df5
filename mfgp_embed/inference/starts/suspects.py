"""Finding gross outliers before sampling, so that the starts are not fitted to them."""

from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import Starts
from mfgp_embed.inference.starts.search import find_starts
from mfgp_embed.model.outliers import OUTLIER_VARIANCE, OutlierNoise

# A run is suspect if, left out, it is missed by this much of its level's spread and this many standard deviations.
_LEAST_ERROR, _LEAST_SCORE = 1.5, 2.8
_LARGEST_SHARE = 0.15


def robust_starts(problem: Problem, seed: Seed, from_data: bool, iterations: int) -> Procedure[Starts]:
    """Search for starts, and search again if the best one misses any runs grossly, with those as outliers."""
    starts = yield from find_starts(problem, seed, from_data, iterations=iterations)
    if isinstance(problem.model.noise, OutlierNoise):
        [suspects] = yield Batch([Task(_find_suspects, (problem, *starts.points[0]))], "checking the runs")
        if any(map(len, suspects.values())):
            starts = yield from find_starts(_with_suspects(problem, suspects), seed, from_data, iterations=iterations)
    return starts


@torch.no_grad()
def _find_suspects(problem: Problem, vector: Tensor, projection: Tensor) -> Result:
    """For each output, the numbers of the suspect runs. The worst goes first, since it spoils its neighbours' fit."""
    posterior, found = Posterior(problem), {}
    for k, (blocks, conditionals) in enumerate(
        zip(posterior.likelihoods, posterior.given(vector).conditionals, strict=True)
    ):
        rows = []
        for block, conditional in zip(blocks, conditionals, strict=True):
            value, weights, inverse = conditional.solve(projection)
            for _ in range(int(_LARGEST_SHARE * len(weights)) if value.isfinite() else 0):
                precisions = inverse.diagonal()
                score, run = (weights.abs() * precisions.rsqrt() * (weights.abs() > _LEAST_ERROR * precisions)).max(0)
                if not score > _LEAST_SCORE:
                    break
                rows.append(int(block.runs.numbers[run]))
                update = inverse[run] / (1 / OUTLIER_VARIANCE + precisions[run])
                weights, inverse = weights - update * weights[run], inverse - torch.outer(update, inverse[run])
        found[str(k)] = torch.tensor(rows, dtype=torch.long, device=vector.device)
    return found


def _with_suspects(problem: Problem, suspects: Result) -> Problem:
    """The problem whose searches begin with these runs as outliers. The chains are free to clear them."""
    models = []
    for k, model in enumerate(problem.models):
        assert isinstance(model.noise, OutlierNoise)
        models.append(replace(model, noise=replace(model.noise, suspects=tuple(suspects[str(k)].tolist()))))
    return replace(problem, models=tuple(models))
