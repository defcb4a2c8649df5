"""One posterior, sampled by our chain and by Pyro's plain NUTS on a Gaussian matrix whose polar factor is W.

NUTS gets the density by autograd, so it shares neither our gradient, our coordinates nor our geodesics. The model is
the default one with Gaussian noise, since NUTS cannot move the outliers' switches.

    python experiments/cross_check.py [--draws 1500]
"""

import argparse
from dataclasses import replace

import numpy as np
import pyro
import torch
from calibration import CPU, EFFORT, QUANTITIES, draw_from_prior, quantities, simulate, template
from printing import markdown
from pyro.infer import MCMC, NUTS
from torch import Tensor

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.inference.mcmc.chain import Sampler
from mfgp_embed.inference.mcmc.state import Phase
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import initial_hyperparameters
from mfgp_embed.model.noise import Noise


def polar_factor(matrix: Tensor) -> Tensor:
    """Uniform on the Stiefel manifold when the matrix is standard normal."""
    values, vectors = torch.linalg.eigh(matrix.mT @ matrix)
    return matrix @ (vectors * values.rsqrt().unsqueeze(-2)) @ vectors.mT


def by_nuts(problem: Problem, start: tuple[Tensor, Tensor], draws: int) -> tuple[Tensor, Tensor]:
    (mean, sd), model, runs = problem.normal_prior(), problem.model, problem.runs[0]
    log_prior = Posterior(problem).log_prior

    def potential(sites: dict[str, Tensor]) -> Tensor:
        values = model.layout.values(vector := mean + sd * sites["white"])
        terms = model.embed(values, polar_factor(sites["matrix"]), runs.x, runs.levels)
        matrix = model.covariance(values, terms, terms) + model.noise.by_level(values)[runs.levels].diag()
        y, log_slopes = model.output(values).at(runs.levels).with_log_slope(runs.y)
        factor = torch.linalg.cholesky(matrix)
        whitened = torch.linalg.solve_triangular(factor, y[:, None], upper=False)
        squares = whitened.square().sum() + sites["matrix"].square().sum()
        return squares / 2 + factor.diagonal().log().sum() - log_slopes.sum() - log_prior(vector)[0]

    pyro.set_rng_seed(0)
    first = {"white": (start[0] - mean) / sd, "matrix": start[1]}
    sampler = MCMC(NUTS(potential_fn=potential), draws, draws // 5, initial_params=first, disable_progbar=True)
    sampler.run()
    found = sampler.get_samples()
    return mean + sd * found["white"], polar_factor(found["matrix"])


def by_our_chain(sampler: Sampler, start: tuple[Tensor, Tensor], draws: int) -> tuple[Tensor, ...]:
    warmup, generator, positions = draws // 10, Seed(("ours",)).generator(CPU), []
    state = sampler.initial_state(*(each[None] for each in start))
    for index in range(warmup + draws):
        state = sampler.sweep(generator, state, Phase(index, warmup))[0]
        positions.append(sampler.target.draw(state))
    return tuple(map(torch.cat, zip(*positions[warmup:], strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=1500, help="of NUTS; our chain makes twice as many")
    draws = parser.parse_args().draws
    torch.set_num_threads(1)
    generator = Seed(("cross-check",)).generator(CPU)
    gaussian = template().with_models(lambda model: replace(model, noise=Noise()))
    vectors, projections = draw_from_prior(gaussian, 2, generator)
    problem = simulate(gaussian, vectors[0], projections[0], generator)
    sampler, start = (
        Sampler(Posterior(problem), EFFORT.projection_steps),
        (initial_hyperparameters(problem), projections[1]),
    )
    ours, nuts = (
        quantities(sampler, *points).numpy().T[:-1]
        for points in (by_our_chain(sampler, start, 2 * draws), by_nuts(problem, start, draws))
    )
    rows = []
    for name, a, b in zip(QUANTITIES[:-1], ours, nuts, strict=True):
        error = np.hypot(*(np.asarray(import_arviz().mcse(values[None])).item() for values in (a, b)))
        rows.append([name, a.mean(), b.mean(), a.std(), b.std(), abs(a.mean() - b.mean()) / error])
    print(markdown(["quantity", "our mean", "NUTS's mean", "our sd", "NUTS's sd", "standard errors apart"], rows))


if __name__ == "__main__":
    main()
