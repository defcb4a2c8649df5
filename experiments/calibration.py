"""Simulation-based calibration of the sampler (Talts et al., 2018), and of two deliberately broken ones.

Each replication draws hyperparameters and W from the prior and runs from the model, then ranks the truth among
posterior draws. The ranks are uniform if the sampler is right. It works on the inference layer with fixed scales,
since standardising would make the prior depend on the data.

    python experiments/calibration.py [--replications 200] [--fault none stale-cache no-acceptance]
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from joblib import Parallel, delayed
from mfgp_embed.gp.model import Model
from mfgp_embed.inference.hmc import hmc_step
from scipy.stats import chisquare
from torch import Tensor

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.likelihood import AutogradLikelihood
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference import chain
from mfgp_embed.inference.mcmc import WARMUP
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.inference.starts import plain_vector
from mfgp_embed.stiefel import geodesic_step, sample_uniform

CPU = torch.device("cpu")
MODEL = Model(input_dim=3, dim=2, num_levels=2, device=CPU, nugget=True)
_POINTS = torch.randn(9, 3, generator=Seed(("design",)).generator(CPU), dtype=torch.float64)
X, LEVELS, PROBE = torch.cat([_POINTS[:8], _POINTS[:4]]), torch.tensor([0] * 8 + [1] * 4), _POINTS[8:]
QUANTITIES = ("rho", "noise", "log likelihood", "entry of WW'", "prediction")
FAULTS = ("none", "stale-cache", "no-acceptance")
DRAWS, BINS = 9, 5


def draw_from_prior(generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A vector and a projection."""
    mean, sd = MODEL.normal_prior()
    vector = mean + sd * torch.randn(MODEL.size, generator=generator, dtype=torch.float64)
    return vector, sample_uniform(MODEL.input_dim, MODEL.dim, generator)


def simulate(vector: Tensor, projection: Tensor, generator: torch.Generator) -> Problem:
    """Runs from the model at these values."""
    white = torch.randn(len(X), generator=generator, dtype=torch.float64)
    matrix = AutogradLikelihood(MODEL, Runs(X, white, LEVELS)).covariance(vector, projection)
    return Problem((MODEL,), (Runs(X, torch.linalg.cholesky(matrix) @ white, LEVELS),))


def quantities(posterior: Posterior, vector: Tensor, projection: Tensor) -> Tensor:
    """The values of `QUANTITIES`."""
    prediction = Predictive(MODEL, posterior.problem.runs[0], vector, projection).mean(PROBE, 1)[0]
    rho, log_noise = MODEL.rho(vector)[0], MODEL.unpack(vector)["log_noise"][0]
    likelihood = posterior.log_likelihood(vector, projection).value
    return torch.stack([rho, log_noise, likelihood, projection[0].square().sum(), prediction])


@contextmanager
def broken(fault: str) -> Iterator[None]:
    """Give the chain a fault for the time being."""
    cached: list[tuple[Tensor, Tensor]] = []

    def stale_hmc(generator: torch.Generator, start: Tensor, density: Callable[..., Any], *tuning: Any) -> Any:
        """Begin with the potential and gradient of the last accepted move, as a Pyro kernel that is kept would."""
        first = cached.copy()
        end, record = hmc_step(generator, start, lambda at: first.pop() if first else density(at), *tuning)
        if record.accepted or not cached:
            cached[:] = [density(end)]
        return end, record

    def unchecked_hmc(generator: torch.Generator, start: Tensor, density: Callable[..., Any], *tuning: Any) -> Any:
        visited = [start]

        def watched(at: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = density(at)
            visited.extend([at] if (value + gradient.sum()).isfinite() else [])
            return value, gradient

        record = hmc_step(generator, start, watched, *tuning)[1]
        return visited[-1], record._replace(accepted=True)

    def unchecked_geodesic(*arguments: Any) -> Any:
        state, record = geodesic_step(*arguments)
        return record.path[-1] if record.path else state, record

    steps = {
        "none": {},
        "stale-cache": {"hmc_step": stale_hmc},
        "no-acceptance": {"hmc_step": unchecked_hmc, "geodesic_step": unchecked_geodesic},
    }
    with ExitStack() as stack:
        for name, step in steps[fault].items():
            stack.enter_context(patch.object(chain, name, step))
        yield


def replicate(number: int, faults: list[str], warmup: int, thinning: int) -> np.ndarray:
    """`(faults, quantities)` ranks of the truth. All begin from one sound warm-up, which flatters the faulty."""
    torch.set_num_threads(1)
    generator = Seed(("calibration", number)).generator(CPU)
    truth = draw_from_prior(generator)
    posterior = Posterior(problem := simulate(*truth, generator))
    # Generous noise, as in a fit. The start knows nothing of the truth.
    warm = chain.initial_state(problem, plain_vector(problem), draw_from_prior(generator)[1])
    for index in range(warmup):
        warm = chain.sweep(generator, warm, posterior, index, warmup)[0]
    ranks = []
    for fault in faults:
        state, draws, generator = warm, [], Seed(("calibration", number, fault)).generator(CPU)
        with broken(fault):
            for _ in range(DRAWS):
                for _ in range(thinning):
                    state = chain.sweep(generator, state, posterior, warmup, warmup)[0]
                draws.append(quantities(posterior, *state.position(problem)))
        ranks.append((torch.stack(draws) < quantities(posterior, *truth)).sum(0))
    return torch.stack(ranks).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--fault", nargs="+", choices=FAULTS, default=list(FAULTS))
    parser.add_argument("--warmup", type=int, default=WARMUP)
    parser.add_argument("--thinning", type=int, default=8)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    jobs = (
        delayed(replicate)(number, given.fault, given.warmup, given.thinning) for number in range(given.replications)
    )
    ranks = np.array(Parallel(given.jobs)(jobs))
    print(f"| fault | {' | '.join(QUANTITIES)} |\n{'| --- ' * (len(QUANTITIES) + 1)}|")
    counts = np.eye(BINS, dtype=int)[ranks * BINS // (DRAWS + 1)].sum(0)
    for fault, histograms in zip(given.fault, counts, strict=True):
        print(f"| {fault} | {' | '.join(f'{chisquare(row).pvalue:.2g}' for row in histograms)} |")
    print(f"\nThese are p-values of chi-squared tests of uniformity. The counts were:\n{counts.tolist()}")


if __name__ == "__main__":
    main()
