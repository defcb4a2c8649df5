"""The paper's Algorithms 1 and 2: fit the hyperparameters, make one accepted geodesic move, and repeat.

The prior follows the last projection and rejections are not counted, so this is a stochastic search, not a sampler.
Its answer is its last point. docs/methods.md lists what is chosen here where the paper is silent.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.errors import ConvergenceWarning
from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.inference.dimension import information_criterion
from mfgp_embed.inference.draws import Inferred
from mfgp_embed.inference.paper import hyperparameters
from mfgp_embed.inference.point.estimate import as_inferred
from mfgp_embed.inference.point.nested import why_not_nested
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import Starts, initial_hyperparameters
from mfgp_embed.inference.starts.search import climb_dimensions, find_starts
from mfgp_embed.settings import ModelSettings
from mfgp_embed.stiefel import MatrixLangevin, State, geodesic_step, orthonormalize, sample_uniform

# The paper's own settings.
NUM_STEPS, STEP_SIZE, PATIENCE, SHRINK, ACCEPTED_DRAWS = 10, 0.05, 20, 1.2, 200

MOST_PROPOSALS = 100
"""By then the step has shrunk to 2e-8, and only rounding error can be the cause of a rejection."""

# The prior's concentration on a column that no lower dimension has found: about as broad as the manifold itself.
_BROAD = 1.0
# The paper plots the last seven projections of its first example.
_REPORTED = 7


def search(
    problem: Problem, settings: ModelSettings, seed: Seed, choose: bool, starts: Starts | None
) -> Procedure[Inferred]:
    """Run the search at the problem's dimension, or with `choose` at one after another for as long as BIC rises."""
    if settings.objective == "auto":
        objective = "likelihood" if why_not_nested(problem) else "restricted"
        settings = settings.model_copy(update={"objective": objective})
    top, from_data = problem.model.dim, settings.start == "data"
    climbs = choose or (starts is None and not problem.model.embedding.plain and not from_data)
    table: list[dict[str, Any]] = []
    best, known, found = None, None, None
    for dim in range(1 if climbs else top, top + 1):
        current = problem.with_dim(dim)
        if dim < top and not choose:
            current = current.with_rbf()
        if starts is not None:
            points = starts.points
        elif from_data or problem.model.embedding.plain:
            found = (
                yield from find_starts(current, seed, True, found) if choose else climb_dimensions(current, seed, True)
            )
            points = found.points
        else:
            seeds = [seed.child("start", dim, k) for k in range(settings.chains)]
            points = [(initial_hyperparameters(current), _random_start(current, known, each)) for each in seeds]
        held = 0 if known is None or from_data else dim - 1
        path = yield from _alternate(current, points[: settings.chains], held, settings, seed.child("search", dim))
        known = path[-1]["projection"]
        row = information_criterion(current, float(path[-1]["log_likelihood"]))
        table.append(row | {"score": row["bic"]})
        if choose and best is not None and (row["bic"] or -math.inf) <= (table[-2]["bic"] or -math.inf):
            break
        best = current, path
    assert best is not None
    problem, path = best
    inferred = yield from as_inferred(problem, path[-1]["vector"], path[-1]["projection"])
    notes: dict[str, Any] = {"objective": settings.objective, "iterations": len(path)}
    notes["converged"] = _check(problem, path, settings)
    if problem.model.projection_moves:
        notes["last_projections"] = [step["projection"].tolist() for step in path[-_REPORTED:]]
    return replace(inferred, notes=notes, dimensions=table if choose else [])


def _random_start(problem: Problem, known: Tensor | None, seed: Seed) -> Tensor:
    """The columns `known` from the dimension below, then the user's guess of the next if there is one, or chance's."""
    model = problem.model
    frame = sample_uniform(model.input_dim, model.dim, seed.generator(model.device))
    if problem.langevin is not None:
        guess = problem.langevin[:, : model.dim]
        frame[:, : guess.shape[1]] += guess
    if known is not None:
        frame[:, :-1] = known
    return orthonormalize(frame)


def _alternate(
    problem: Problem, points: list[tuple[Tensor, Tensor]], held: int, settings: ModelSettings, seed: Seed
) -> Procedure[list[Result]]:
    """Algorithm 1 from each of the points. Returns the iterations of the search whose end is likeliest.

    :param held: how many leading columns came from the dimension below, and so have a tight prior.
    """
    concentration = points[0][0].new_full((problem.model.dim,), _BROAD)
    concentration[:held] = settings.concentration
    draws = ACCEPTED_DRAWS if settings.draws == "auto" else settings.draws
    paths: list[list[Result]] = [[] for _ in points]
    going = dict(enumerate(points))
    for iteration in range(settings.max_iterations):
        tasks = [
            Task(_iterate, (problem, *point, concentration, settings.objective, draws, seed.child(k, iteration)))
            for k, point in going.items()
        ]
        results = yield Batch(tasks, f"searching, d = {problem.model.dim}", iteration, settings.max_iterations)
        for k, result in zip(list(going), results, strict=True):
            paths[k].append(result)
            going[k] = result["vector"], result["projection"]
            if not result["moved"] or _has_settled(problem, paths[k], settings.tolerance):
                del going[k]
        if not going:
            break
    return max(paths, key=lambda path: float(path[-1]["log_likelihood"]))


def _has_settled(problem: Problem, path: list[Result], tolerance: float) -> bool:
    if len(path) < 2:
        return False
    before, after = (float(step["hamiltonian"]) for step in path[-2:])
    # The Hamiltonian's zero is arbitrary, and near it no relative change would be small.
    return abs(after - before) < tolerance * max(abs(before), problem.rows)


def _iterate(
    problem: Problem, vector: Tensor, projection: Tensor, concentration: Tensor, objective: str, draws: int, seed: Seed
) -> Result:
    """One pass of Algorithm 1."""
    posterior, generator, sampled = Posterior(problem), seed.generator(problem.model.device), True
    if objective == "posterior":
        vector, sampled = hyperparameters.by_sampling(posterior, vector, projection, draws, generator)
    elif objective == "restricted":
        vector = hyperparameters.level_by_level(problem, vector, projection)
    else:
        vector = hyperparameters.by_likelihood(posterior, vector, projection)
    energy = math.nan
    if problem.model.projection_moves:
        projection, energy = move_projection(posterior, vector, projection, concentration, generator)
    return {
        "vector": vector,
        "projection": projection,
        "log_likelihood": posterior.given(vector).value(projection),
        "hamiltonian": vector.new_tensor(energy),
        "moved": vector.new_tensor(math.isfinite(energy)),
        "sampled": vector.new_tensor(sampled),
    }


def move_projection(
    posterior: Posterior, vector: Tensor, projection: Tensor, concentration: Tensor, generator: torch.Generator
) -> tuple[Tensor, float]:
    """Algorithm 2 until it accepts, under a prior centred on `projection`.

    :return: the new projection and the Hamiltonian there, or the old one and NaN if nothing was accepted.
    """
    given, prior = posterior.given(vector), MatrixLangevin(projection * concentration)

    def log_density(point: Tensor) -> tuple[Tensor, Tensor]:
        (value, gradient), (prior_value, prior_gradient) = given(point), prior(point)
        return value + prior_value - concentration.sum(), gradient + prior_gradient

    start, step_size = State.at(projection, log_density), STEP_SIZE
    for proposal in range(1, MOST_PROPOSALS + 1):
        end, transition = geodesic_step(generator, start, log_density, step_size, NUM_STEPS)
        if transition.accepted:
            return end.point, transition.energy
        if proposal >= PATIENCE:
            step_size /= SHRINK
    return projection, math.nan


def _check(problem: Problem, path: list[Result], settings: ModelSettings) -> bool:
    """Whether the search ended by the paper's rules. If a cap ended it, warn."""
    if not path[-1]["sampled"]:
        fault = "its chain of hyperparameters accepted too few moves. Use objective='likelihood'"
    elif problem.model.projection_moves and not path[-1]["moved"]:
        fault = f"{MOST_PROPOSALS} moves of the projection in a row were rejected, as on noise-free runs they may be"
    elif problem.model.projection_moves and not _has_settled(problem, path, settings.tolerance):
        fault = (
            f"the Hamiltonian had not settled after {len(path)} iterations. "
            f"Raise max_iterations, or raise tolerance above {settings.tolerance:g}"
        )
    else:
        return True
    warnings.warn(f"The paper's search stopped at a cap: {fault}.", ConvergenceWarning, stacklevel=2)
    return False
