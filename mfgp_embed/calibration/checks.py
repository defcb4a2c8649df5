"""Each test beside what the others predict for it, and the tests that contradict the rest."""

import math

import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from mfgp_embed.calibration.interpolant import Interpolant
from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.reality import DRAWS, Reality, thinned
from mfgp_embed.calibration.sampling import Stages

_FINAL_PARTICLES, _STAGE_PARTICLES, _ENTRIES_AT_A_TIME = 1000, 100, 2**22
# A test is set aside if the others, with their own scatter, give it less than this chance, and a score above this.
_CHANCE, _LEAST_SCORE, _FEWEST_TESTS = 1e-3, 4.0, 4
# No setting explains a reading that lies this many standard deviations beyond all that the nodes predict.
# Such readings inflate the learned noise, so it counts only where none is stated, and up to a share of the spread.
_BEYOND, _MOST_NOISE = 4.0, 0.1
_ABSURD = 50.0  # spreads of the runs
_ENDS = ("mean", "lower", "upper")
_COLUMNS = ["measured", *(f"before_{end}" for end in _ENDS), *_ENDS, "beyond_reach", "set_aside"]


def placeholders(likelihood: Likelihood, interpolant: Interpolant) -> Tensor:
    """`(M,)` the further variances that set aside a few absurd tests at once, which spares the sampler a long way."""
    doubt = []
    for readings in likelihood.readings.values():
        gaps = (readings.values - interpolant.means[:, readings.part]).abs().amin(0)
        absurd = readings.rows[gaps > _ABSURD].unique()
        is_few = 3 * len(absurd) <= len(readings.rows.unique())
        doubt.append(gaps.max() ** 2 * torch.isin(readings.rows, absurd) * is_few)
    return torch.cat(doubt)


def contradictions(likelihood: Likelihood, interpolant: Interpolant, draws: Tensor) -> Tensor:
    """`(M,)` the further variances that would set aside each quantity's worst test, if it is an outlier.

    Such a test inflates the noise that it is judged by, so its score is scaled by the others' alone, as in an F test.
    """
    moments, doubt = interpolant(points := thinned(draws, _STAGE_PARTICLES)), torch.zeros_like(likelihood.doubt)
    precision, weights = likelihood.solved(points, moments)
    for readings in likelihood.readings.values():
        total = (weights * (likelihood.values - moments[0]))[:, readings.part].sum(-1)
        trusted, count, found = readings.rows[likelihood.doubt[readings.part] == 0], len(readings.rows.unique()), []
        for test in trusted.unique() if count >= _FEWEST_TESTS and 4 * len(trusted.unique()) > 3 * count else ():
            own = (readings.rows == test).nonzero()[:, 0] + readings.part.start
            (residuals, _, squares), others = _left_out(precision, weights, own), len(trusted) - len(own)
            ratio = float((squares / len(own) / ((total - squares).clamp_min(1e-12) / others)).median())
            least = max(stats.f.isf(_CHANCE / count, len(own), others), _LEAST_SCORE**2)
            found += [(ratio, own, residuals)] if ratio > least and squares.median() > len(own) else []
        if found:
            _, own, residuals = max(found, key=lambda each: each[0])
            doubt[own] = residuals.square().sum(1).mean()
    return doubt


def compare(likelihood: Likelihood, interpolant: Interpolant, stages: Stages) -> pd.DataFrame:
    """`Calibration.tests`. Outside its readings, a curve is predicted by the calibrated simulator."""
    (means, covariances), tests, tables = _without_each(likelihood, interpolant, stages), likelihood.tests, []
    draws, prior = thinned(stages[-1][1], DRAWS), likelihood.unknowns.prior(DRAWS)
    before = Reality(likelihood, torch.cat([prior, draws[:, prior.shape[1] :]], 1), False, True)
    central = draws[(draws - draws.median(0).values)[:, : prior.shape[1]].norm(dim=1).argmin(), None]
    at_nodes = interpolant.covariances[:, torch.eye(len(means)).to(likelihood.same_quantity)[likelihood.same_quantity]]
    for name, readings in likelihood.readings.items():
        quantity, part, weights = readings.quantity, readings.part, readings.weights
        y, of_test = tests.y[:, quantity.columns], torch.eye(len(tests.x)).to(weights)[:, readings.rows]
        noise, stated = likelihood.sizes(draws, name).noise.median() ** 2, likelihood.stated.diagonal()[part]
        sds = (at_nodes[:, part] + stated.where(stated > 0, noise.clamp_max(_MOST_NOISE**2))).sqrt()
        scores = (readings.values - interpolant.means[:, part]) / sds
        beyond = (scores.amin(0) > _BEYOND) | (scores.amax(0) < -_BEYOND)
        mean = quantity.coefficients(quantity.at(likelihood.unknowns.inserted(tests.x, central)[0])) @ quantity.modes
        mean += of_test * (means[part] - (weights * mean[readings.rows]).sum(1)) @ weights
        rest = noise + (quantity.transform.spread(y, readings.se) / quantity.spread).square()
        variance = of_test @ (weights * (covariances[part, part] @ weights)) + rest * (1 - of_test @ weights**2)
        after = mean + variance.clamp_min(0).sqrt() * mean.new_tensor([0, *stats.norm.interval(0.95)])[:, None, None]
        after = quantity.transform.inverse(quantity.output.centre + quantity.spread * after)
        flags = [(of_test @ own.to(weights))[:, None].expand_as(y) for own in (beyond, likelihood.doubt[part])]
        values = torch.stack([y, *before.interval(name, tests.x)[..., [0, 2, 3]].unbind(-1), *after, *flags], -1)
        index = pd.MultiIndex.from_product([tests.rows.tolist(), [name], quantity.output.columns])
        tables.append(pd.DataFrame(values.flatten(0, 1).cpu().numpy(), index, _COLUMNS).dropna(subset="measured"))
    table = pd.concat(tables).astype(dict.fromkeys(_COLUMNS[-2:], bool))
    return table.reset_index(names=["test", "output", "column"])


def _left_out(precision: Tensor, weights: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The residuals and covariances of some readings given all the others, and their squared Mahalanobis lengths."""
    covariance = torch.linalg.inv(precision[:, own[:, None], own])
    residuals = (covariance @ weights[:, own, None])[..., 0]
    return residuals, covariance, (residuals * weights[:, own]).sum(-1)


def _without_each(likelihood: Likelihood, interpolant: Interpolant, stages: Stages) -> tuple[Tensor, Tensor]:
    """The `(M,)` means of the readings given the other tests, and their `(M, M)` covariances within each test.

    The posterior without a test can be far wider than that with it. So the particles of all stages are reweighted.
    """
    some = [*(thinned(own, _STAGE_PARTICLES) for _, own in stages[:-1]), thinned(stages[-1][1], _FINAL_PARTICLES)]
    tests, densities, pieces = [(likelihood.rows == test).nonzero()[:, 0] for test in likelihood.rows.unique()], [], []
    for points in torch.cat(some).split(max(_ENTRIES_AT_A_TIME // len(likelihood.rows) ** 2, 1)):
        densities.append(likelihood.log_density(points, moments := interpolant(points)))
        solved = likelihood.solved(points, moments)
        pieces.append([_left_out(*solved, own) for own in tests])
    log_density = torch.cat(densities).clamp_min(-1e100)
    tempered = torch.stack([power * log_density for power, _ in stages])
    log_counts = log_density.new_tensor([[math.log(len(own))] for own in some])
    log_evidences = torch.zeros_like(log_counts)
    for _ in range(100):  # the stages' normalising constants, by the fixed point of bridge sampling
        log_mixture = (log_counts + tempered - log_evidences).logsumexp(0)
        log_evidences = (tempered - log_mixture).logsumexp(1, keepdim=True)
    means, covariances = likelihood.values.clone(), -likelihood.doubt.diag()
    for own, parts in zip(tests, zip(*pieces, strict=True), strict=True):
        residuals, covariance, squares = map(torch.cat, zip(*parts, strict=True))
        log_weights = log_density + (squares + covariance.slogdet()[1]) / 2 - log_mixture
        weights = log_weights.nan_to_num(-math.inf, -math.inf).softmax(0)
        means[own] -= weights @ residuals
        between = residuals.T.cov(correction=0, aweights=weights)
        covariances[own[:, None], own] += covariance.permute(1, 2, 0) @ weights + between
    return means, covariances
