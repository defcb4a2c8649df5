"""One posterior, sampled by our chain and by Pyro's plain NUTS on a Gaussian matrix whose polar factor is W.

NUTS gets the density by autograd, so it shares neither our gradient, our coordinates nor our geodesics.

    python experiments/cross_check.py [--draws 1500]
"""

import argparse

import numpy as np
import pyro
import torch
from calibration import CPU, MODEL, QUANTITIES, draw_from_prior, quantities, simulate
from printing import markdown
from pyro.infer import MCMC, NUTS
from torch import Tensor

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.likelihood import AutogradLikelihood
from mfgp_embed.inference import chain, mcmc
from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.inference.posterior import Posterior, Problem


def polar_factor(matrix: Tensor) -> Tensor:
    """Uniform on the Stiefel manifold when the matrix is standard normal."""
    values, vectors = torch.linalg.eigh(matrix.mT @ matrix)
    return matrix @ (vectors * values.rsqrt()) @ vectors.mT


def by_nuts(problem: Problem, start: tuple[Tensor, Tensor], draws: int) -> list[tuple[Tensor, Tensor]]:
    (mean, sd), runs = MODEL.normal_prior(), problem.runs[0]
    likelihood = AutogradLikelihood(MODEL, runs)

    def potential(sites: dict[str, Tensor]) -> Tensor:
        factor = torch.linalg.cholesky(likelihood.covariance(mean + sd * sites["white"], polar_factor(sites["matrix"])))
        whitened = torch.linalg.solve_triangular(factor, runs.y[:, None], upper=False)
        return sum(part.square().sum() for part in (whitened, *sites.values())) / 2 + factor.diagonal().log().sum()

    pyro.set_rng_seed(0)
    first = {"white": (start[0] - mean) / sd, "matrix": start[1]}
    sampler = MCMC(NUTS(potential_fn=potential), draws, draws // 5, initial_params=first, disable_progbar=True)
    sampler.run()
    found = sampler.get_samples()
    return [(mean + sd * white, polar_factor(z)) for white, z in zip(found["white"], found["matrix"], strict=True)]


def by_our_chain(problem: Problem, start: tuple[Tensor, Tensor], draws: int) -> list[tuple[Tensor, Tensor]]:
    warmup = draws // 10
    sweeps = mcmc.Sweeps(0, warmup + draws, warmup, warmup)
    result = mcmc.advance(problem, chain.initial_state(problem, *start), sweeps, Seed(("ours",)))
    return list(zip(result["vectors"], result["projections"], strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=1500, help="of NUTS; our chain makes twice as many")
    draws = parser.parse_args().draws
    torch.set_num_threads(1)
    generator = Seed(("cross-check",)).generator(CPU)
    posterior = Posterior(problem := simulate(*draw_from_prior(generator), generator))
    start = draw_from_prior(generator)
    ours, nuts = (
        torch.stack([quantities(posterior, *point) for point in points]).numpy().T
        for points in (by_our_chain(problem, start, 2 * draws), by_nuts(problem, start, draws))
    )
    rows = []
    for name, a, b in zip(QUANTITIES, ours, nuts, strict=True):
        error = np.hypot(*(np.asarray(import_arviz().mcse(values[None])).item() for values in (a, b)))
        rows.append([name, a.mean(), b.mean(), a.std(), b.std(), abs(a.mean() - b.mean()) / error])
    print(markdown(["quantity", "our mean", "NUTS's mean", "our sd", "NUTS's sd", "standard errors apart"], rows))


if __name__ == "__main__":
    main()
