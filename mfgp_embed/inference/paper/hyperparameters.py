"""The first step of the paper's Algorithm 1: the hyperparameters at a fixed projection."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.inference.mcmc.hmc import HmcMove, Preconditioner, hmc_step
from mfgp_embed.inference.optimize import Objective, maximize
from mfgp_embed.inference.point.nested import Restricted
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import initial_hyperparameters
from mfgp_embed.model.parameters import Role
from mfgp_embed.stiefel import StepSize, with_gradient

# The paper's priors: Beta on the correlation at unit distance, and inverse gamma (shape, scale) on the variances.
CORRELATION_PRIOR, VARIANCE_PRIOR, RELATIVE_NOISE_PRIOR = (1.0, 0.1), (5.0, 5.0), (1.0, 1e-4)

_ITERATIONS = 40
# At a poor projection the optimum calls everything noise, and is too flat to leave. So each fit also starts afresh.
_FRESH_LENGTHSCALE = 0.5
_LEAPFROG_STEPS, _FIRST_STEP, _TUNING_MOVES, _MOVES_PER_DRAW = 3, 0.5, 10, 5
_DIFFERENCE = 1e-3


def by_likelihood(posterior: Posterior, vector: Tensor, projection: Tensor) -> Tensor:
    """The maximum of the joint likelihood."""
    return _best_fit(posterior.problem, posterior.log_likelihood, vector, projection)


def level_by_level(problem: Problem, vector: Tensor, projection: Tensor) -> Tensor:
    """The maximum of each level's restricted likelihood in turn, for a nested design and a model without relevance."""
    # A level's few runs often give two maxima, and a start with generous noise tends to the one that drops a direction.
    vector, quiet = vector.clone(), problem.normal_prior()[0]
    for level in Restricted(problem).levels:
        vector[level.own] = _best_fit(problem, level, vector, projection, quiet)[level.own]
        vector = level.complete(vector, projection)
    return vector


def _best_fit(problem: Problem, objective: Objective, vector: Tensor, projection: Tensor, *others: Tensor) -> Tensor:
    ends = [
        maximize(problem, objective, start, projection, _ITERATIONS, move_projection=False)[0]
        for start in (vector, initial_hyperparameters(problem, _FRESH_LENGTHSCALE), *others)
    ]
    return max(ends, key=lambda end: float(objective(end, projection).value))


def log_prior(posterior: Posterior, vector: Tensor) -> Tensor:
    """The paper's priors as a density of the vector, up to a constant. What it gives none for keeps the model's."""
    problem, total = posterior.problem, posterior.own_log_prior(vector)
    if Role.LENGTHSCALE in problem.model.layout:
        # The correlation is exp(-rate), where rate = 1 / theta^2, and its Jacobian is 2 rate exp(-rate).
        rate, (a, b) = torch.exp(-2 * vector[problem.positions(Role.LENGTHSCALE)]) / 2, CORRELATION_PRIOR
        total = total + ((b - 1) * torch.log(-torch.expm1(-rate)) - a * rate + rate.log()).sum()
    amplitude, noise = (2 * vector[problem.positions(role)] for role in (Role.AMPLITUDE, Role.NOISE))
    for log_variance, (shape, scale) in ((amplitude, VARIANCE_PRIOR), (noise - amplitude, RELATIVE_NOISE_PRIOR)):
        total = total - (shape * log_variance + scale * torch.exp(-log_variance)).sum()
    others = problem.gather(lambda parameter: parameter.role not in (Role.LENGTHSCALE, Role.AMPLITUDE, Role.NOISE))
    mean, sd = problem.normal_prior()
    return total - (others * (vector - mean) / sd).square().sum() / 2


def by_sampling(
    posterior: Posterior, vector: Tensor, projection: Tensor, draws: int, generator: torch.Generator
) -> tuple[Tensor, bool]:
    """The median of a chain under the paper's priors, and whether `draws` moves were accepted before its cap.

    HMC stands in for the paper's Metropolis-Hastings. It starts at the mode, with the curvature there as its mass.
    """
    prior = with_gradient(partial(log_prior, posterior))

    def objective(vector: Tensor, projection: Tensor) -> Evaluation:
        likelihood, (value, gradient) = posterior.log_likelihood(vector, projection), prior(vector)
        return likelihood._replace(value=likelihood.value + value, vector_gradient=likelihood[1] + gradient)

    def log_density(vector: Tensor) -> tuple[Tensor, Tensor]:
        return objective(vector, projection)[:2]

    vector = _best_fit(posterior.problem, objective, vector, projection)
    root, step = _inverse_mass_root(log_density, vector), StepSize(_FIRST_STEP)
    everywhere = torch.arange(len(vector), device=vector.device)

    def move(start: Tensor) -> tuple[Tensor, HmcMove]:
        scaled = Preconditioner(torch.zeros_like(start), root * step.jittered(generator), everywhere)
        return hmc_step(generator, start, log_density, scaled, _LEAPFROG_STEPS)

    for _ in range(_TUNING_MOVES):
        vector, record = move(vector)
        step = step.adapted(float(record.acceptance), 1.0)
    chain: list[Tensor] = []
    accepted = 0
    while accepted < draws and len(chain) < _MOVES_PER_DRAW * draws:
        vector, record = move(vector)
        chain.append(vector)
        accepted += bool(record.accepted)
    return torch.stack(chain).quantile(0.5, 0), accepted == draws


def _inverse_mass_root(log_density: Callable[[Tensor], tuple[Tensor, Tensor]], mode: Tensor) -> Tensor:
    """From differences of the gradient. A flat direction gets a unit mass."""
    gradient, steps = log_density(mode)[1], torch.full_like(mode, _DIFFERENCE).diag()
    curvature = torch.stack([gradient - log_density(mode + step)[1] for step in steps]).nan_to_num() / _DIFFERENCE
    values, vectors = torch.linalg.eigh((curvature + curvature.mT) / 2)
    return vectors * values.abs().clamp_min(1.0).rsqrt()
