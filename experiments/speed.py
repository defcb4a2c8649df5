"""The speed of the likelihood and of a large prediction, as ratios of processor times on one thread.

LAPACK is one Cholesky factorisation plus one inverse of the runs' covariance. An evaluation is the mean over those of
a sweep, and a step adds its share of all else in the sweep. The plain terms are the embedding, the linear and Matern
terms, the nugget and the constant, on standardised values with Gaussian noise.

    python experiments/speed.py [--rounds 30] [--points 20000]
"""

import argparse
import itertools
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import psutil
import torch
from printing import markdown
from threadpoolctl import threadpool_limits

from mfgp_embed import AutoregressiveMultiFidelityKernel, MultiFidelityGP
from mfgp_embed.data.arrays import check_arguments
from mfgp_embed.datasets import example1, wing_stand_in
from mfgp_embed.errors import ConvergenceWarning
from mfgp_embed.gp.likelihood import Likelihood
from mfgp_embed.inference.mcmc.chain import HYPERPARAMETER_STEPS, Sampler
from mfgp_embed.inference.mcmc.effort import EFFORTS
from mfgp_embed.inference.mcmc.state import ChainState, Phase
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import initial_hyperparameters
from mfgp_embed.settings import ModelSettings
from mfgp_embed.stiefel import sample_uniform
from mfgp_embed.surrogate.own_parts import OwnParts
from mfgp_embed.surrogate.problems import make_jobs
from mfgp_embed.surrogate.training_data import TrainingData

PROJECTION_STEPS, WARMUP = EFFORTS["standard"].projection_steps, 30
PLAIN_TERMS = {
    "main_effects": False,
    "level_relevance": False,
    "input_transform": "none",
    "output_transform": "none",
    "noise_model": "gaussian",
}

Table = tuple[Any, Any, Any]
"""X, y and fidelity."""


class _Exact(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def wing_table() -> Table:
    """The shipped wing's lift-to-drag ratio."""
    train = wing_stand_in()[0]
    return train.drop(columns=["fidelity", "lift_to_drag", "pitching_moment"]), train["lift_to_drag"], train["fidelity"]


def make_problem(table: Table, device: str | torch.device = "cpu", **settings: Any) -> Problem:
    """What a fit with these settings would solve."""
    data = TrainingData.of(check_arguments(*table), torch.device(device))
    return make_jobs(data, ModelSettings.check(settings), OwnParts("rbf"))[0].problem


def tuned(sampler: Sampler, generator: torch.Generator, sweeps: int) -> ChainState:
    """One chain after a short warm-up, so that its steps keep to where the matrices can be factorised."""
    problem = sampler.target.problem
    projection = sample_uniform(problem.model.input_dim, problem.model.dim, generator)
    state = sampler.initial_state(initial_hyperparameters(problem)[None], projection[None])
    for index in range(sweeps):
        state = sampler.sweep(generator, state, Phase(index, sweeps))[0]
    return state


def medians(calls: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds per call. The calls take turns, so that a noisy machine slows them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _, (name, call) in itertools.product(range(rounds), calls.items()):
        call()  # warms the processor's cache, as a sampler's own repeats would
        start = time.process_time()
        for _ in range(3):
            call()
        seconds[name].append((time.process_time() - start) / 3)
    return {name: float(np.median(values)) for name, values in seconds.items()}


def autograd_over_ours(table: Table, dim: int, rounds: int) -> float:
    """The time of GPyTorch's gradient over that of ours, for the paper's model."""
    problem = make_problem(table, dim=dim, method="paper")
    model, runs = problem.model, problem.runs[0]
    ours, vector = Likelihood(model, runs), initial_hyperparameters(problem)
    projection = sample_uniform(model.input_dim, dim, torch.Generator().manual_seed(0))
    x = torch.cat([model.inputs.affine(runs.x), runs.levels[:, None]], 1)
    y = model.output.affine.at(runs.levels)(runs.y)
    exact = _Exact(x, y, AutoregressiveMultiFidelityKernel(model.input_dim, dim, model.num_levels, constant=True))
    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(exact.double().likelihood, exact)
    calls = {"ours": lambda: ours(vector, projection), "autograd": lambda: marginal(exact(x), y).backward()}
    took = medians(calls, rounds)
    return took["autograd"] / took["ours"]


def over_lapack(problem: Problem, rounds: int) -> list[float]:
    """The times of an evaluation and of a whole step."""
    sampler, generator = Sampler(Posterior(problem), PROJECTION_STEPS), torch.Generator().manual_seed(0)
    posterior, state = sampler.target.posterior, tuned(sampler, generator, WARMUP)
    vector, projection = sampler.target.draw(state)
    matrix = posterior.given(vector).conditionals[0][0].covariance(projection)[0]
    # Each trajectory also evaluates its start.
    of_vector, of_projection = HYPERPARAMETER_STEPS + 1, PROJECTION_STEPS + 1

    def evaluations() -> None:
        for _ in range(of_vector):
            posterior(vector, projection)
        given = posterior.given(vector)
        for _ in range(of_projection):
            given(projection)

    def lapack() -> None:
        for _ in range(of_vector + of_projection):
            torch.cholesky_inverse(torch.linalg.cholesky(matrix))

    calls = {"evaluations": evaluations, "sweep": lambda: sampler.sweep(generator, state, Phase(WARMUP, WARMUP))}
    took = medians(calls | {"lapack": lapack}, rounds)
    return [took[name] / took["lapack"] for name in calls]


def prediction(points: int, rounds: int) -> str:
    """The time and the peak memory of predicting with the wing's default fit."""
    X, y, fidelity = wing_table()
    warnings.simplefilter("ignore", ConvergenceWarning)
    model = MultiFidelityGP(n_jobs=1).fit(X, y, fidelity)
    new = np.random.default_rng(0).uniform(X.min(), X.max(), (points, X.shape[1]))
    idle, start = psutil.Process().memory_info().rss, time.process_time()
    model.predict(new, return_std=True)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    output = model.fit_.output(0)
    factor = output.predictive(0).factor
    columns = factor.new_ones(points, len(factor)).mT  # in the order that LAPACK wants
    solve = medians({"solve": lambda: torch.linalg.solve_triangular(factor, columns, upper=False)}, rounds)["solve"]
    return (
        f"Mean and sd at {points:,} points, from {len(output.kept)} draws: {seconds / solve:.0f} triangular solves of "
        f"{len(factor)} by {points:,}, and at most {(peak - idle) / 1e9:.2f} GB above idle."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--points", type=int, default=20_000, help="0 leaves the prediction out")
    given = parser.parse_args()
    torch.set_num_threads(1)
    example, rows = example1(0), []
    with threadpool_limits(1):
        if given.points:
            print(prediction(given.points, given.rounds), end="\n\n", flush=True)
        for table, dim in (wing_table(), 3), ((example.X, example.y, example.fidelity), 1):
            problems = make_problem(table), make_problem(table, dim=dim, **PLAIN_TERMS)
            ratios = [ratio for problem in problems for ratio in over_lapack(problem, given.rounds)]
            rows.append([*table[0].shape, autograd_over_ours(table, dim, given.rounds), *ratios])
    own = [f"{name}: {what} over LAPACK" for name in ("default", "plain terms") for what in ("evaluation", "step")]
    print(markdown(["rows", "inputs", "autograd over ours", *own], rows))


if __name__ == "__main__":
    main()
