"""The likelihood's speed, as ratios measured side by side on one thread, and the memory of a large prediction.

python experiments/speed.py [--rounds 30] [--points 100000]
"""

import argparse
import itertools
import resource
import time
import warnings
from collections.abc import Callable

import gpytorch
import numpy as np
import torch
from mfgp_embed.gp.fast_likelihood import FastLikelihood
from mfgp_embed.gp.model import Model
from printing import markdown

from mfgp_embed import AutoregressiveMultiFidelityKernel, MultiFidelityGP
from mfgp_embed.datasets import example1, wing_stand_in
from mfgp_embed.errors import ConvergenceWarning
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference import chain
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.inference.starts import plain_vector
from mfgp_embed.stiefel import sample_uniform


class _Exact(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def standardized(X: np.ndarray, y: np.ndarray, levels: np.ndarray) -> Runs:
    """Runs, from rows that are sorted by level."""
    x, values = torch.tensor(X), torch.tensor(y)
    return Runs((x - x.mean(0)) / x.std(0), (values - values.mean()) / values.std(), torch.tensor(levels))


def medians(calls: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds per call. The calls take turns, so that a noisy machine slows them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _, (name, call) in itertools.product(range(rounds), calls.items()):
        call()  # warms the processor's cache, as a sampler's own repeats would
        start = time.perf_counter()
        for _ in range(3):
            call()
        seconds[name].append((time.perf_counter() - start) / 3)
    return {name: float(np.median(values)) for name, values in seconds.items()}


def compare(runs: Runs, dim: int, rounds: int) -> list[float]:
    """A row of the table."""
    generator, inputs, levels = torch.Generator().manual_seed(0), runs.x.shape[1], int(runs.levels.max()) + 1
    model = Model(inputs, dim, levels, runs.x.device, nugget=True)
    problem, projection = Problem((model,), (runs,)), sample_uniform(inputs, dim, generator)
    bare, posterior = FastLikelihood(model.bare(), runs), Posterior(problem)
    vector, full = plain_vector(problem.bare()), plain_vector(problem)
    matrix, nudges = bare.covariance(vector, projection).clone(), (1e-9 * k for k in itertools.count())
    x = torch.cat([runs.x, runs.levels[:, None]], 1)
    exact = _Exact(x, runs.y, AutoregressiveMultiFidelityKernel(inputs, dim, levels, constant=True)).double()
    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(exact.likelihood, exact)
    state = chain.initial_state(problem, full, projection)
    for index in range(30):
        state = chain.sweep(generator, state, posterior, index, 30)[0]
    projection_steps = chain.projection_steps(dim, warming_up=False)
    steps = chain.VECTOR_STEPS + projection_steps

    def evaluations() -> None:
        """What one sweep asks of the likelihood. Every argument is new, so that no cache answers."""
        for _ in range(chain.VECTOR_STEPS):
            posterior(at := full + next(nudges), projection)
        for _ in range(projection_steps):
            posterior(at, projection + next(nudges), True)

    def sweep() -> None:
        nonlocal state
        state = chain.sweep(generator, state, posterior, 30, 30)[0]

    calls = {
        "ours": lambda: bare(vector + next(nudges), projection),
        "autograd": lambda: marginal(exact(x), runs.y).backward(),
        "lapack": lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix)),
        "evaluations": evaluations,
        "sweep": sweep,
    }
    took = medians(calls, rounds)
    ratios = [
        took["autograd"] / took["ours"],
        *(took[name] / steps / took["lapack"] for name in ("evaluations", "sweep")),
    ]
    return [len(runs), inputs, *ratios]


def prediction_memory(points: int) -> str:
    """The peak memory of predicting with the wing stand-in, above that of the process before."""
    train = wing_stand_in()[0]
    X = train.drop(columns=["fidelity", "lift_to_drag", "pitching_moment"])
    warnings.simplefilter("ignore", ConvergenceWarning)
    model = MultiFidelityGP(dim=3, warmup=10, draws=50).fit(X, train["lift_to_drag"], train["fidelity"])
    with open("/proc/self/statm") as file:
        idle = int(file.read().split()[1]) * resource.getpagesize()
    start = time.perf_counter()
    model.predict(np.random.default_rng(0).uniform(X.min(), X.max(), (points, X.shape[1])), return_std=True)
    above = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - idle
    return f"{points:,} points, mean and sd: {above / 1e9:.2f} GB above idle, {time.perf_counter() - start:.0f} s."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--points", type=int, default=100_000)
    given = parser.parse_args()
    torch.set_num_threads(1)
    if given.points:
        print(prediction_memory(given.points), end="\n\n")
    wing, example = wing_stand_in()[0].sort_values("fidelity", kind="stable"), example1(0)
    outputs, levels = wing[["lift_to_drag", "pitching_moment"]], wing["fidelity"].to_numpy()
    wing_runs = standardized(wing.drop(columns=[*outputs, "fidelity"]).to_numpy(), outputs.to_numpy()[:, 0], levels)
    header = ["rows", "inputs", "autograd over ours", "evaluation over LAPACK", "whole step over LAPACK"]
    cases = (wing_runs, 3), (standardized(example.X, example.y, example.fidelity), 1)
    print(markdown(header, [compare(runs, dim, given.rounds) for runs, dim in cases]))


if __name__ == "__main__":
    main()
