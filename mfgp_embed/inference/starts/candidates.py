"""Candidate starts: guesses at the directions, screened by their likelihood at plain hyperparameters."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Result, Seed
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.directions import guess_directions
from mfgp_embed.inference.starts.links import guess_links
from mfgp_embed.inference.starts.points import Starts, initial_hyperparameters
from mfgp_embed.inference.starts.relevance import guess_log_relevance
from mfgp_embed.model.parameters import Role
from mfgp_embed.stiefel import orthonormalize, sample_uniform

_POLISHED = 3
# A guess is screened with both a wiggly and a smooth link function.
_SCREENING_LENGTHSCALES = (0.4, 1.5)
_FAINT_LENGTHSCALE = 4.0
_BLENDS, _PARENTS = 10, 6
# Of each set of guesses, this many leading directions are tried singly.
_SINGLES = 2


@torch.no_grad()
def candidates(problem: Problem, below: Starts | None, from_data: bool, seed: Seed) -> Result:
    """Directions are added one at a time. At each dimension the likeliest few are kept of: each set of guesses whole,
    and each single guess added to the best directions so far."""
    model, (vector, guesses) = problem.model, _guesses(problem, from_data)
    if problem.langevin is not None and problem.langevin.any():
        guesses.append(problem.langevin)
    known = problem.runs[0].x.new_empty(model.input_dim, 0)
    if below is not None:
        known = problem.relevance(below.vectors[0]) * below.projections[0]
        known = known / problem.relevance(vector)
    for dim in range(known.shape[1] + 1, model.dim + 1):
        random = [sample_uniform(model.input_dim, dim, seed.child(dim, k).generator(model.device)) for k in range(3)]
        singles = [column for guess in (*guesses, random[0]) for column in guess.mT[: max(_SINGLES, dim)]]
        frames = [guess[:, :dim] for guess in guesses if guess.shape[1] >= dim > 1] + random
        frames += [torch.cat([known, column[:, None]], 1) for column in singles]
        own = problem if dim == model.dim else problem.with_dim(dim).with_rbf()
        own.carry_over(guess := initial_hyperparameters(own), problem, vector)
        starts = _screen(own, [orthonormalize(frame) for frame in frames], guess, seed.child("blends", dim))
        known = starts[0][1]
    if model.embedding.ordered and Role.LENGTHSCALE in model.layout:
        # A chain is slow to give up a direction that only fits noise, so one start begins with the first alone.
        (last, frame), later = starts[-1], problem.positions(Role.LENGTHSCALE)[..., 1:]
        starts[-1] = last.index_put((later,), problem.normal_prior()[0][later] + 0.5), frame
    if below is not None:
        starts.append(_extend(problem, below, problem.relevance(starts[0][0]) * known))
    vectors, projections = map(torch.stack, zip(*starts, strict=True))
    return {"vectors": vectors, "projections": projections, "guess": vector}


def _guesses(problem: Problem, from_data: bool) -> tuple[Tensor, list[Tensor]]:
    """The vector with a guess of the relevance and the links, and sets of directions to go with it."""
    vector, model, scaled = initial_hyperparameters(problem), problem.model, []
    if not from_data:
        return vector, []
    for own, runs, part in zip(problem.models, problem.runs, problem.split(vector), strict=True):
        values = own.layout.values(part)
        runs = runs[own.layout.select(part, Role.OUTLIER)[runs.numbers] == 0] if Role.OUTLIER in own.layout else runs
        rows = replace(own, relevance=None).read(values, runs.x, runs.levels)[1][-1]
        scaled.append(Runs(rows, own.output(values).at(runs.levels)(runs.y), runs.levels))
    axes = None if model.gradients is None else model.gradients.axes
    if Role.RELEVANCE in model.layout and axes is None:
        vector[problem.positions(Role.RELEVANCE)] = guess_log_relevance(scaled)
        scaled = [replace(runs, x=runs.x * problem.relevance(vector).mT) for runs in scaled]
    for own, runs, indices in zip(problem.models, scaled, problem.indices, strict=True):
        for role, guess in own.link.coordinates(guess_links(runs, model.num_levels)).items():
            vector[own.layout.select(indices, role)] = guess
    if axes is not None:  # observed gradients show the directions better than any guess
        return vector, [axes[:, : model.dim]]
    return vector, [guess for runs in scaled for guess in guess_directions(runs, model.dim)]


def _screen(problem: Problem, frames: list[Tensor], guess: Tensor, seed: Seed) -> list[tuple[Tensor, Tensor]]:
    """The likeliest few distinct frames, among these and blends of the best, each with the vector that suits it."""
    posterior, generator, dim = Posterior(problem), seed.generator(problem.model.device), problem.model.dim
    vectors = [guess.clone() for _ in _SCREENING_LENGTHSCALES]
    if Role.LENGTHSCALE in problem.model.layout:
        where, (wiggly, smooth) = problem.positions(Role.LENGTHSCALE), map(math.log, _SCREENING_LENGTHSCALES)
        for vector in vectors:
            vector[where[..., : 2 if problem.model.embedding.ordered else None]] = smooth
        vectors[0][where[..., 0]] = wiggly  # only one direction of several is likely to be so
    givens = [posterior.given(vector) for vector in vectors]

    def scored(frames: list[Tensor]) -> list[tuple[float, Tensor, Tensor]]:
        priors = [posterior.with_projection_prior(frame.new_zeros(()), frame, frame)[0] for frame in frames]
        values = [
            [float(given.value(frame) + prior) for given in givens] for frame, prior in zip(frames, priors, strict=True)
        ]
        return [(max(own), vectors[own.index(max(own))], frame) for own, frame in zip(values, frames, strict=True)]

    pool = sorted(scored(frames), key=lambda each: -each[0])
    # Each guess errs in its own way, so a mean of their projectors often lies nearer than any of them.
    parents = torch.stack([frame for *_, frame in pool[:_PARENTS]])
    weights = torch.rand(_BLENDS, len(parents), generator=generator, dtype=parents.dtype, device=parents.device)
    blends = []
    for own in weights:
        span = torch.linalg.svd((own[:, None, None] * parents.mT).flatten(0, 1), full_matrices=False)[2][:dim].mT
        blends.append(orthonormalize(span @ (span.mT @ parents[0])))  # with the columns of the best in order
    pool = sorted(pool + scored(blends), key=lambda each: -each[0])
    chosen: list[tuple[Tensor, Tensor]] = []
    for _, vector, frame in pool:
        if len(chosen) < _POLISHED and not any(_same_span(frame, other) for _, other in chosen):
            chosen.append((vector, frame))
    return chosen


def _extend(problem: Problem, below: Starts, frame: Tensor) -> tuple[Tensor, Tensor]:
    """The best start of the dimension below, with what is most new in `frame` as a further, faint direction."""
    vector, known = initial_hyperparameters(problem, _FAINT_LENGTHSCALE), below.projections[0]
    lower = problem.with_dim(problem.model.dim - 1)
    if Role.LENGTHSCALE in problem.model.layout or below.vectors.shape[1] == lower.with_rbf().size:
        lower = lower.with_rbf()
    problem.carry_over(vector, lower, below.vectors[0])
    frame = orthonormalize(frame / problem.relevance(vector))
    new = frame - known @ (known.mT @ frame)
    return vector, orthonormalize(torch.cat([known, new[:, new.norm(dim=0).argmax(), None]], 1))


def _same_span(a: Tensor, b: Tensor) -> bool:
    """Whether two frames lie within about 15 degrees, and so would be polished to the same end."""
    return float(a.shape[1] - (a.mT @ b).square().sum()) < 0.07
