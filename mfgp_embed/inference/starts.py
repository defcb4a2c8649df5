"""Starting points: directions guessed from the data, polished on most of the runs and judged on the rest."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.gp.model import normalize_relevance
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.directions import guess_directions
from mfgp_embed.inference.holdout import Holdout
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.stiefel import orthonormalize, sample_uniform

_POLISHED = 3
_TURNING_ITERATIONS, _ITERATIONS, _CHECK_EVERY, _PATIENCE = 8, 80, 5, 3
# A guess is screened with both a wiggly and a smooth link function, and with noise enough to forgive its errors.
_SCREENING_LENGTHSCALES, _SCREENING_NOISE = (0.4, 1.5), 0.5
_FAINT_LENGTHSCALE = 4.0
_BLENDS, _PARENTS = 10, 6


class Starts(NamedTuple):
    """Starting points, best first. A score is the log density of the held-out runs."""

    vectors: Tensor  # (k, size)
    projections: Tensor  # (k, D, d)
    scores: Tensor  # (k,)

    def near_best(self, margin: float) -> list[tuple[Tensor, Tensor]]:
        """The vectors and projections that score within `margin` of the best; at least the best."""
        count = max(int((self.scores >= self.scores[0] - margin).sum()), 1)
        return list(zip(self.vectors[:count], self.projections[:count], strict=True))


def plain_vector(problem: Problem, lengthscale: float | None = None) -> Tensor:
    """The prior's centre with generous noise, which any data can be fitted from."""
    vector = problem.normal_prior()[0]
    vector[problem.positions("log_noise")] = vector.new_tensor(math.log(_SCREENING_NOISE))
    if lengthscale is not None and "log_lengthscale" in problem.model.shapes:
        vector[problem.positions("log_lengthscale")] = vector.new_tensor(math.log(lengthscale))
    return vector


def find_starts(problem: Problem, seed: Seed, from_data: bool = True, below: Starts | None = None) -> Procedure[Starts]:
    """Starts at the problem's dimension.

    :param below: those of the dimension below, which these build on. They are found first if need be.
    """
    model = problem.model
    lower = problem.with_dim(model.dim - 1)
    if below is None and model.embedding and model.dim > 1:
        lower = lower.with_models(base_kernels=None)  # a user's kernel may fit one dimension only
        below = yield from find_starts(lower, seed, from_data)
    thin, stage = Holdout(seed).thin, f"finding starts, d = {model.dim}"
    if model.embedding:
        training = replace(problem, runs=tuple(map(thin, problem.runs)))
        task = Task(_candidates, (training, lower, below, from_data, seed.child("starts", model.dim)))
        [found] = yield Batch([task], stage)
        candidates = list(zip(found["vectors"], found["projections"], strict=True))
    else:
        candidates = [(plain_vector(problem), torch.eye(model.input_dim, dtype=torch.float64, device=model.device))]
    polished = yield Batch([Task(_polish, (problem, thin, *candidate)) for candidate in candidates], stage)
    polished = sorted(polished, key=lambda each: -float(each["scores"]))
    return Starts(*(torch.stack([each[name] for each in polished]) for name in Starts._fields))


def _candidates(problem: Problem, lower: Problem, below: Starts | None, from_data: bool, seed: Seed) -> Result:
    """The likeliest few of: each set of guesses whole, and each single guess added to the best directions `below`."""
    model = problem.model
    guesses = [guess for runs in problem.runs for guess in guess_directions(runs, model.dim)] if from_data else []
    if problem.langevin is not None and problem.langevin.any():
        guesses.append(problem.langevin)
    known = problem.runs[0].x.new_empty(model.input_dim, 0) if below is None else below.projections[0]
    if below is not None and model.relevance:
        known = normalize_relevance(below.vectors[0, : problem.shared])[:, None] * known
    frames = [guess[:, : model.dim] for guess in guesses if guess.shape[1] >= model.dim > 1]
    columns = [*guesses, sample_uniform(model.input_dim, model.dim, seed.generator(model.device))]
    frames += [torch.cat([known, column[:, None]], 1) for guess in columns for column in guess.mT[: model.dim]]
    frames += [
        sample_uniform(model.input_dim, model.dim, seed.child(k).generator(model.device)) for k in range(_POLISHED)
    ]

    starts = _screen(problem, [orthonormalize(frame) for frame in frames], seed.child("blends"))
    if below is not None:
        starts.append(_extend(problem, lower, below, starts[0][1]))
    elif model.residual:
        starts.append((_residual_first(problem), starts[0][1]))
    return dict(zip(("vectors", "projections"), map(torch.stack, zip(*starts, strict=True)), strict=True))


def _screen(problem: Problem, frames: list[Tensor], seed: Seed) -> list[tuple[Tensor, Tensor]]:
    """The likeliest few distinct frames, among these and blends of the best, each with the vector that suits it."""
    posterior, generator = Posterior(problem), seed.generator(problem.model.device)
    vectors = [plain_vector(problem, lengthscale) for lengthscale in _SCREENING_LENGTHSCALES]

    def scored(frames: list[Tensor]) -> list[tuple[float, Tensor, Tensor]]:
        values = [[float(posterior.given_vector(vector, frame)[0]) for frame in frames] for vector in vectors]
        best = [max(zip(own, vectors, strict=True), key=lambda each: each[0]) for own in zip(*values, strict=True)]
        return [(*each, frame) for each, frame in zip(best, frames, strict=True)]

    pool = sorted(scored(frames), key=lambda each: -each[0])
    # Each guess errs in its own way, so a mean of their projectors often lies nearer than any of them.
    parents = torch.stack([frame for *_, frame in pool[:_PARENTS]])
    weights = torch.rand(_BLENDS, len(parents), generator=generator, dtype=parents.dtype, device=parents.device)
    blends = []
    for own in weights:
        span = torch.linalg.svd((own[:, None, None] * parents.mT).flatten(0, 1), full_matrices=False)[2]
        span = span[: problem.model.dim].mT
        blends.append(orthonormalize(span @ (span.mT @ parents[0])))  # with the columns of the best in order
    pool = sorted(pool + scored(blends), key=lambda each: -each[0])
    chosen: list[tuple[Tensor, Tensor]] = []
    for _, vector, frame in pool:
        if len(chosen) < _POLISHED and not any(_same_span(frame, other) for _, other in chosen):
            chosen.append((vector, frame))
    return chosen


def _residual_first(problem: Problem) -> Tensor:
    """A start for functions that a GP on all inputs explains best, which the embedding would otherwise overfit."""
    vector = plain_vector(problem)
    vector[problem.positions("log_amplitude")] -= 1.5
    vector[problem.positions("log_residual_amplitude")] = vector[problem.positions("log_amplitude")] + 1.5
    vector[problem.positions("log_residual_lengthscale")] -= 1.0
    return vector


def _extend(problem: Problem, lower: Problem, below: Starts, frame: Tensor) -> tuple[Tensor, Tensor]:
    """The best start of the dimension below, with what is most new in `frame` as a further, faint direction."""
    vector, known = plain_vector(problem, _FAINT_LENGTHSCALE), below.projections[0]
    problem.carry_over(vector, lower, below.vectors[0])
    if problem.model.relevance:
        frame = orthonormalize(frame / normalize_relevance(vector[: problem.shared])[:, None])
    new = frame - known @ (known.mT @ frame)
    return vector, orthonormalize(torch.cat([known, new[:, new.norm(dim=0).argmax(), None]], 1))


def _same_span(a: Tensor, b: Tensor) -> bool:
    """Whether two frames lie within about 15 degrees, and so would be polished to the same end."""
    return float(a.shape[1] - (a.mT @ b).square().sum()) < 0.07


def _polish(problem: Problem, thin: Callable[[Runs], Runs], vector: Tensor, projection: Tensor) -> Result:
    """Climb the posterior of the runs that `thin` keeps, for as long as the others' predictions improve."""
    whole, part = Posterior(problem), Posterior(problem, thin)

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

    def turning_only(vector: Tensor, projection: Tensor) -> Evaluation:
        value, gradient = part.given_vector(vector, projection)
        return Evaluation(value, torch.zeros_like(vector), gradient)

    # W first, or else the lengthscales would give up on a wiggly link before its direction was sharp enough to show it.
    if problem.model.embedding:
        turned = judged(*maximize(part.problem, turning_only, vector, projection, _TURNING_ITERATIONS))
        best = max(best, turned, key=lambda each: each[2])
    last = judged(*maximize(part.problem, part, *best[:2], _ITERATIONS, stop=overfits))
    vector, projection, score = max(best, last, key=lambda each: each[2])
    return {"vectors": vector, "projections": projection, "scores": vector.new_tensor(score)}
