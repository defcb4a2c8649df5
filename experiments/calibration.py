"""Simulation-based calibration of the sampler (Talts et al., 2018), and of two deliberately broken ones.

Each replication draws the default model's hyperparameters, powers, outliers and W from the prior, and runs from the
model. It then ranks the truth among the sampler's draws, and the ranks are uniform if the sampler is right. All is done
on the inference layer with fixed scales, since standardising would make the prior depend on the data. The chains are
tuned by a sound warm-up that sees only the runs, and a group of replications advances as one batch.

With `--start truth`, a chain runs backwards from the truth, and each draw runs forwards from where that ended. The
truth and the draws are then exchangeable however slowly the chain mixes (Besag and Clifford, 1989), so a failure can
only mean a wrong stationary distribution. With `--start warm-up` the chain goes on from warm-up, as in a fit. That
also fails where the warm-up or the thinning is too short.

The next move of W may repair a fault before the ranks see it, so a balance is tested too. A reversible move
from a posterior draw is as likely to raise the log density by any amount as to lower it. The balance is the sum of
those changes over all of a replication's moves of the hyperparameters, and its mean must be zero.

The stale cache matters only where a move of W changes the density much, so it does not show at three inputs.

    python experiments/calibration.py [--replications 1000] [--start truth] [--link] [--out results/calibration]
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from joblib import Parallel, delayed
from scipy.stats import chi2, ttest_1samp
from torch import Tensor

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.likelihood import Likelihood
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.mcmc import hyperparameter_block, projection_block
from mfgp_embed.inference.mcmc.chain import Sampler
from mfgp_embed.inference.mcmc.effort import EFFORTS
from mfgp_embed.inference.mcmc.hmc import hmc_step
from mfgp_embed.inference.mcmc.state import ChainState, Phase, Position
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import initial_hyperparameters
from mfgp_embed.model.corrections import SLIGHT_MEAN, SLIGHT_PROBABILITY, SLIGHT_SD
from mfgp_embed.model.model import Model
from mfgp_embed.model.outliers import OutlierNoise
from mfgp_embed.model.parameters import Role
from mfgp_embed.model.power import PowerTransform
from mfgp_embed.model.relevance import Relevance
from mfgp_embed.model.terms.bowl import Bowl
from mfgp_embed.model.terms.constant import Constant
from mfgp_embed.model.terms.embedding import Embedding
from mfgp_embed.model.terms.main_effects import MainEffects
from mfgp_embed.model.terms.nonlinear_link import NONLINEAR_LINK
from mfgp_embed.model.terms.nugget import Nugget
from mfgp_embed.model.terms.residual import Residuals
from mfgp_embed.model.transform import Transform
from mfgp_embed.stiefel import orthonormalize
from mfgp_embed.stiefel.monte_carlo import geodesic_steps

CPU, EFFORT = torch.device("cpu"), EFFORTS["standard"]
# Far more outliers than a fit expects, so that most replications have one.
OUTLIER_RATE = (1, 9)
QUANTITIES = (
    "rho",
    "noise",
    "log likelihood",
    "log prior",
    "entry of WW'",
    "prediction",
    "input power",
    "output power",
    "outliers",
)
FAULTS = ("none", "stale-cache", "no-acceptance")
DRAWS = 4
# Each change counts for at most this in the balance, so that no chain that flies off can swamp the others.
_LARGEST_CHANGE = 5.0


def _learned_power(side: Any, table: Tensor) -> PowerTransform:
    affine = Transform(table.mean(0), 1 / table.std(0))
    return PowerTransform.of(side, list(table.T), affine, torch.full_like(affine.centre, torch.nan))


def _guide(x: Tensor) -> Tensor:
    """A fixed mean and sd of the cheap level. A fit's own come from the runs, which would change the prior."""
    angle = x.sum(-1).unsqueeze(-2)
    return torch.stack([1.5 * angle.sin(), 0.2 + 0.1 * angle.cos()], -1)


def _points(count: int, inputs: int) -> Tensor:
    """All inputs but the last are positive."""
    normal = torch.randn(count, inputs, generator=Seed(("design",)).generator(CPU), dtype=torch.float64)
    return torch.cat([(normal[:, :-1] / 2).exp(), normal[:, -1:]], 1)


def template(link: bool = False, inputs: int = 3, cheap: int = 8) -> Problem:
    """The default model on a small nested design, whose values are still to be simulated."""
    points = _points(cheap + 1, inputs)
    x, levels = torch.cat([points[:cheap], points[:4]]), torch.tensor([0] * cheap + [1] * 4)
    reference = torch.linspace(-1, 1, 24, dtype=torch.float64).exp()[:, None] * x.new_tensor([1.0, 3.0])
    transforms = _learned_power("input", x), _learned_power("output", reference)
    terms = (Embedding(ordered=True), Residuals(), Bowl(), MainEffects(), Nugget(), Constant(), *NONLINEAR_LINK * link)
    model = Model(
        inputs, 2, 2, CPU, *transforms, terms, Relevance(upper=True), noise=OutlierNoise(len(x), OUTLIER_RATE)
    )
    runs = Runs(x, torch.ones_like(x[:, 0]), levels)
    return Problem((model,), (runs.guided(_guide) if link else runs,))


def draw_from_prior(problem: Problem, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """`(count, ...)` vectors and projections."""
    (mean, sd), model, random = problem.normal_prior(), problem.model, {"generator": generator, "dtype": torch.float64}
    vectors = mean + sd * torch.randn(count, problem.size, **random)
    offsets = SLIGHT_MEAN + SLIGHT_SD * torch.randn(count, len(problem.corrections), **random)
    vectors += offsets * (torch.rand(offsets.shape, **random) < SLIGHT_PROBABILITY) @ problem.corrections
    # For whole shapes, the a-th least of a + b - 1 uniform values has the Beta distribution.
    rate = torch.rand(count, sum(OUTLIER_RATE) - 1, **random).kthvalue(OUTLIER_RATE[0], keepdim=True).values
    if Role.OUTLIER in model.layout:
        model.layout.select(vectors, Role.OUTLIER).copy_(torch.rand(count, problem.rows, **random) < rate)
    return vectors, orthonormalize(torch.randn(count, model.input_dim, model.dim, **random))


def simulate(problem: Problem, vectors: Tensor, projections: Tensor, generator: torch.Generator) -> Problem:
    """The problem with runs from the model: a row of values for each vector and projection."""
    model, runs = problem.model, problem.runs[0]
    factor = torch.linalg.cholesky(Likelihood(model, runs).given(vectors).covariance(projections))
    latent = (factor @ torch.randn(factor[..., :1].shape, generator=generator, dtype=torch.float64))[..., 0]
    y = model.output(model.layout.values(vectors)).at(runs.levels).inverse(latent)
    return replace(problem, runs=(replace(runs, y=y),))


def quantities(sampler: Sampler, vectors: Tensor, projections: Tensor) -> Tensor:
    """`(chains, k)` values of `QUANTITIES`. Those of a chain that has flown off may be NaN."""
    posterior, model = sampler.target.posterior, sampler.target.problem.model
    values, given = model.layout.values(vectors), posterior.given(vectors).conditionals[0][0]
    process = Predictive(model, posterior.problem.runs[0], vectors, projections, given.solve(projections).weights)
    found = (
        values["rho"][:, 0],
        values["noise"][:, 0].log(),
        given.value(projections),
        posterior.log_prior(vectors)[0],
        projections[:, 0].square().sum(-1),
        process.mean(process.runs.x[:2].mean(0, keepdim=True), 1)[:, 0],
        model.inputs.powers(values)[:, 0],
        model.output.powers(values)[:, 1],
        values.get("outlier", vectors[:, :0]).sum(-1),
    )
    return torch.stack(found, -1)


def warm_up(sampler: Sampler, count: int, sweeps: int, generator: torch.Generator) -> ChainState:
    """Tuned chains, from starts that know nothing of the truth."""
    problem = sampler.target.problem
    state = sampler.initial_state(
        initial_hyperparameters(problem).repeat(count, 1), draw_from_prior(problem, count, generator)[1]
    )
    for index in range(sweeps):
        state = sampler.sweep(generator, state, Phase(index, sweeps))[0]
    return state


def placed(sampler: Sampler, state: ChainState, vectors: Tensor, projections: Tensor) -> ChainState:
    """The chains moved to these positions, with their tuning as it was."""
    position = sampler.target.centring.to_sampler_coordinates(vectors, projections, state.coordinates.curvature)
    return state._replace(position=Position(*position))


@contextmanager
def broken(fault: str) -> Iterator[None]:
    """Give the chains a fault for the time being."""
    cached: list[tuple[Tensor, Tensor]] = []

    def stale_hmc(generator: torch.Generator, start: Tensor, density: Callable[..., Any], *tuning: Any) -> Any:
        """Begin with the potential and gradient of the last accepted move, as a Pyro kernel that is kept would."""
        seen: list[tuple[Tensor, Tensor]] = []

        def stale(at: Tensor) -> tuple[Tensor, Tensor]:
            seen.append(cached.pop() if cached else density(at))
            return seen[-1]

        end, move = hmc_step(generator, start, stale, *tuning)
        (old_value, old_gradient), (value, gradient) = seen[0], seen[-1]
        cached.append((value.where(move.accepted, old_value), gradient.where(move.accepted[:, None], old_gradient)))
        return end, move

    def unchecked_hmc(generator: torch.Generator, start: Tensor, density: Callable[..., Any], *tuning: Any) -> Any:
        """End at the trajectory's last point that has a density."""
        end = start

        def watched(at: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal end
            value, gradient = density(at)
            end = at.where((value + gradient.sum(-1)).isfinite()[:, None], end)
            return value, gradient

        move = hmc_step(generator, start, watched, *tuning)[1]
        return end, move._replace(accepted=torch.ones_like(move.accepted))

    def unchecked_geodesic(*arguments: Any) -> Any:
        state, move = geodesic_steps(*arguments)
        last = move.path[-1]
        return state._replace(point=last.point.where(last.log_density.isfinite()[:, None, None], state.point)), move

    hmc, geodesic = (hyperparameter_block, "hmc_step"), (projection_block, "geodesic_steps")
    steps = {
        "none": {},
        "stale-cache": {hmc: stale_hmc},
        "no-acceptance": {hmc: unchecked_hmc, geodesic: unchecked_geodesic},
    }
    with ExitStack() as stack:
        for place, step in steps[fault].items():
            stack.enter_context(patch.object(*place, step))
        yield


class Design(NamedTuple):
    """What decides a group's ranks, besides its number and the fault."""

    size: int
    warmup: int
    thinning: int
    start: str
    link: bool
    inputs: int
    cheap: int


def draw(
    sampler: Sampler, state: ChainState, fault: str, design: Design, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """`(DRAWS, chains, k)` quantities, and each chain's balance."""
    block, changes = sampler.blocks[0], []
    step = block.step

    def watched(generator: torch.Generator, before: ChainState, phase: Phase) -> Any:
        after, move = step(generator, before, phase)
        old, new = (density(density.start)[0] for density in map(sampler.target.given_basis, (before, after)))
        changes.append((new - old).nan_to_num().clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE))
        return after, move

    def run(state: ChainState) -> ChainState:
        with patch.object(block, "step", watched):
            for _ in range(design.thinning):
                state = sampler.sweep(generator, state, Phase(design.warmup, design.warmup))[0]
        return state

    ends = []
    if design.start == "truth":
        # Each block is reversible, so a sweep runs backwards when they come in the opposite order.
        with broken(fault), patch.object(sampler, "blocks", sampler.blocks[::-1]):
            state = run(state)
        for _ in range(DRAWS):
            with broken(fault):
                ends.append(run(state))
    else:
        with broken(fault):
            ends = [state := run(state) for _ in range(DRAWS)]
    return torch.stack([quantities(sampler, *sampler.target.draw(end)) for end in ends]), torch.stack(changes).sum(0)


def replicate(number: int, faults: list[str], design: Design, out: Path | None) -> np.ndarray:
    """`(faults, replications, k + 1)` ranks of the truth in one group, then the balance. `out` keeps them for reuse."""
    name = "-".join(map(str, (*design, number)))
    paths = {fault: out / f"{fault}-{name}.npy" for fault in faults} if out else {}
    ranks = {fault: np.load(path) for fault, path in paths.items() if path.exists()}
    if len(ranks) < len(faults):
        torch.set_num_threads(1)
        generator, problem = (
            Seed(("calibration", number)).generator(CPU),
            template(design.link, design.inputs, design.cheap),
        )
        truth = draw_from_prior(problem, design.size, generator)
        sampler = Sampler(Posterior(simulate(problem, *truth, generator)), EFFORT.projection_steps)
        state, true = warm_up(sampler, design.size, design.warmup, generator), quantities(sampler, *truth)
        state = placed(sampler, state, *truth) if design.start == "truth" else state
        for fault in (each for each in faults if each not in ranks):
            generator = Seed(("calibration", number, fault)).generator(CPU)
            draws, balance = draw(sampler, state, fault, design, generator)
            ranks[fault] = torch.column_stack([rank(true, draws, generator), balance]).numpy()
            if out:
                np.save(partial := paths[fault].with_suffix(".partial.npy"), ranks[fault])
                partial.replace(paths[fault])
    return np.stack([ranks[fault] for fault in faults])


def rank(true: Tensor, draws: Tensor, generator: torch.Generator) -> Tensor:
    """How many draws lie below the truth. Ties, as of counts or of a chain that stood still, are broken at random."""
    tied, lots = (draws - true).abs() < 1e-9, torch.rand(len(draws) + 1, *true.shape, generator=generator)
    return torch.where(tied, lots[1:] < lots[0], ~(draws >= true)).sum(0)


def p_values(ranks: np.ndarray) -> np.ndarray:
    """Neyman's smooth test of `(replications, k)` ranks, which looks for a shift and for a wrong spread."""
    contrasts = np.linalg.qr(np.vander(np.arange(DRAWS + 1), 3, increasing=True))[0][:, 1:] * np.sqrt(DRAWS + 1)
    return chi2(2).sf(np.square(contrasts[ranks].sum(0)).sum(-1) / len(ranks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=1000, help="rounded up to whole groups")
    parser.add_argument("--group", type=int, default=500, help="replications in one batch")
    parser.add_argument("--fault", nargs="+", choices=FAULTS, default=list(FAULTS))
    parser.add_argument("--start", choices=("truth", "warm-up"), default="truth")
    parser.add_argument("--link", action="store_true", help="add the terms of the nonlinear link")
    parser.add_argument("--inputs", type=int, default=10)
    parser.add_argument("--cheap", type=int, default=20, help="runs of the cheap level; four are repeated above")
    parser.add_argument("--warmup", type=int, default=EFFORT.warmup)
    parser.add_argument("--thinning", type=int, default=8, help="sweeps for each draw")
    parser.add_argument("--out", type=Path, help="keeps each group's ranks; empty it when the sampler changes")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    design = Design(
        min(given.group, given.replications),
        given.warmup,
        given.thinning,
        given.start,
        given.link,
        given.inputs,
        given.cheap,
    )
    if given.out:
        given.out.mkdir(parents=True, exist_ok=True)
    groups = (
        delayed(replicate)(k, given.fault, design, given.out) for k in range(-(-given.replications // design.size))
    )
    found = np.concatenate(Parallel(given.jobs)(groups), 1)
    ranks, balances = found[..., :-1].astype(int), found[..., -1]
    print(f"| fault | {' | '.join(QUANTITIES)} | balance | all |\n{'| --- ' * (len(QUANTITIES) + 3)}|")
    for fault, own_ranks, balance in zip(given.fault, ranks, balances, strict=True):
        own = [*p_values(own_ranks), np.nan_to_num(ttest_1samp(balance, 0).pvalue, nan=1.0)]
        print(f"| {fault} | {' | '.join(f'{p:.2g}' for p in (*own, min(len(own) * min(own), 1)))} |")
    print(f"\nThese are p-values from {ranks.shape[1]} replications; 'all' is the least, with Bonferroni's correction.")
    print(f"The counts of each rank were:\n{np.eye(DRAWS + 1, dtype=int)[ranks].sum(1).tolist()}")


if __name__ == "__main__":
    main()
