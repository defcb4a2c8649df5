"""Starting points: directions guessed from the data, polished on most of the runs and judged on the rest."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.model import normalize_relevance
from mfgp_embed.inference.directions import guess_directions
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.stiefel import orthonormalize, sample_uniform

_HELD_OUT_EVERY = 5
_POLISHED = 4
_ITERATIONS, _CHECK_EVERY, _PATIENCE = 80, 5, 3
# A guess is screened with both a wiggly and a smooth link function, and with noise enough to forgive its errors.
_SCREENING_LENGTHSCALES, _SCREENING_NOISE = (0.4, 1.5), 0.4


class Starts(NamedTuple):
    """Starting points, best first. A score is the log density of the held-out runs."""

    vectors: Tensor  # (k, size)
    projections: Tensor  # (k, D, d)
    scores: Tensor  # (k,)


def plain_vector(problem: Problem, lengthscale: float | None = None) -> Tensor:
    """The prior's centre with generous noise, which any data can be fitted from."""
    vector = problem.normal_prior()[0]
    vector[problem.positions("log_noise")] = vector.new_tensor(math.log(_SCREENING_NOISE))
    if lengthscale is not None and "log_lengthscale" in problem.model.shapes:
        vector[problem.positions("log_lengthscale")] = vector.new_tensor(math.log(lengthscale))
    return vector


def find_starts(problem: Problem, generator: torch.Generator, from_data: bool = True) -> dict[int, Starts]:
    """Starts for each dimension up to the problem's. Each builds on the best of the dimension below."""
    model = problem.model
    kept = tuple(
        runs[torch.randperm(len(runs), generator=generator, device=model.device) % _HELD_OUT_EVERY != 1]
        for runs in problem.runs
    )
    training = replace(problem, runs=kept)
    if not model.embedding:
        identity = torch.eye(model.input_dim, dtype=torch.float64, device=model.device)
        return {model.dim: _polish_all(problem, training, [(plain_vector(problem), identity)])}

    guesses = [guess for runs in kept for guess in guess_directions(runs, model.dim)] if from_data else []
    if problem.langevin is not None and problem.langevin.any():
        guesses.append(problem.langevin)
    if model.base_kernels is not None:  # a user's kernel may fit one dimension only, so the lower ones use the default
        lower = replace(problem, models=tuple(replace(each, base_kernels=None) for each in problem.models))
    else:
        lower = problem
    found: dict[int, Starts] = {}
    below = None
    for dim in range(1, model.dim + 1):
        whole = problem if dim == model.dim else lower.with_dim(dim)
        training = replace(whole, runs=kept)
        candidates = _candidates(training, guesses, below, generator)
        found[dim] = best = _polish_all(whole, training, candidates)
        below = best.projections[0]
        if model.relevance:
            below = normalize_relevance(best.vectors[0, : whole.shared])[:, None] * below
    return found


def _candidates(
    problem: Problem, guesses: list[Tensor], below: Tensor | None, generator: torch.Generator
) -> list[tuple[Tensor, Tensor]]:
    """The likeliest few of: each set of guesses whole, and each single guess added to the directions `below`."""
    inputs, dim = problem.model.input_dim, problem.model.dim
    frames = [guess[:, :dim] for guess in guesses if guess.shape[1] >= dim]
    for column in (column[:, None] for guess in guesses for column in guess.mT):
        frames.append(column if below is None else torch.cat([below, column], 1))
    frames += [sample_uniform(inputs, dim, generator) for _ in range(_POLISHED)]

    posterior = Posterior(problem)
    frames = [orthonormalize(frame) for frame in frames]
    vectors = [plain_vector(problem, lengthscale) for lengthscale in _SCREENING_LENGTHSCALES]
    values = torch.stack([torch.stack([posterior.given_vector(v, frame)[0] for frame in frames]) for v in vectors])
    best_values, best_vectors = values.max(0)
    chosen: list[tuple[Tensor, Tensor]] = []
    for index in best_values.argsort(descending=True, stable=True).tolist():
        if not any(_same_span(frames[index], other) for _, other in chosen):
            chosen.append((vectors[best_vectors[index]], frames[index]))
    return chosen[:_POLISHED]


def _same_span(a: Tensor, b: Tensor) -> bool:
    """Whether two frames lie within about 15 degrees, and so would be polished to the same end."""
    return float(a.shape[1] - (a.mT @ b).square().sum()) < 0.07


def _polish_all(problem: Problem, training: Problem, candidates: list[tuple[Tensor, Tensor]]) -> Starts:
    whole, part = Posterior(problem), Posterior(training)
    polished = sorted((_polish(whole, part, *candidate) for candidate in candidates), key=lambda each: -each[2])
    vectors, projections, scores = zip(*polished, strict=True)
    return Starts(torch.stack(vectors), torch.stack(projections), vectors[0].new_tensor(scores))


def _polish(whole: Posterior, part: Posterior, vector: Tensor, projection: Tensor) -> tuple[Tensor, Tensor, float]:
    """Climb the posterior of `part` of the runs for as long as the others' predictions improve."""

    def judged(vector: Tensor, projection: Tensor) -> tuple[Tensor, Tensor, float]:
        score = float(whole.given_vector(vector, projection)[0] - part.given_vector(vector, projection)[0])
        return vector, projection, score if math.isfinite(score) else -math.inf

    best, iteration, best_iteration = judged(vector, projection), 0, 0

    def overfits(vector: Tensor, projection: Tensor) -> bool:
        nonlocal best, iteration, best_iteration
        iteration += 1
        if iteration % _CHECK_EVERY == 0 and (current := judged(vector, projection))[2] > best[2]:
            best, best_iteration = current, iteration
        return iteration - best_iteration >= _PATIENCE * _CHECK_EVERY

    last = judged(*maximize(part.problem, part, vector, projection, _ITERATIONS, stop=overfits))
    return max(best, last, key=lambda each: each[2])
