"""Each test beside what the others predict for it, and the tests that contradict the rest."""

import math

import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from mfgp_embed.calibration.likelihood import InterpolatedLikelihood, Likelihood
from mfgp_embed.calibration.quantity import Readings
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


def placeholders(likelihood: InterpolatedLikelihood) -> Tensor:
    """`(M,)` the further variances that set aside a few absurd tests at once, which spares the sampler a long way."""
    doubt = []
    for readings in likelihood.readings.values():
        gaps = (readings.values - likelihood.means[:, readings.part]).abs().amin(0)
        absurd = readings.rows[gaps > _ABSURD].unique()
        is_few = 3 * len(absurd) <= len(readings.rows.unique())
        doubt.append(gaps.max() ** 2 * torch.isin(readings.rows, absurd) * is_few)
    return torch.cat(doubt)


def contradictions(likelihood: Likelihood, draws: Tensor) -> Tensor:
    """`(M,)` the further variances that would set aside each quantity's worst test, if it is an outlier.

    Such a test inflates the noise that it is judged by, so its score is scaled by the others' alone, as in an F test.
    """
    residuals, precision, weights = likelihood.solved(thinned(draws, _STAGE_PARTICLES))
    doubt = torch.zeros_like(likelihood.doubt)
    for readings in likelihood.readings.values():
        total = (weights * residuals)[:, readings.part].sum(-1)
        trusted, count, worst = readings.rows[likelihood.doubt[readings.part] == 0], len(readings.rows.unique()), 0.0
        for test in trusted.unique() if count >= _FEWEST_TESTS and 4 * len(trusted.unique()) > 3 * count else ():
            own = (readings.rows == test).nonzero()[:, 0] + readings.part.start
            (errors, _, squares), others = _left_out(precision, weights, own), len(trusted) - len(own)
            ratio = float((squares / len(own) / ((total - squares).clamp_min(1e-12) / others)).median())
            least = max(stats.f.isf(_CHANCE / count, len(own), others), _LEAST_SCORE**2, worst)
            if ratio > least and squares.median() > len(own):
                worst, doubt[readings.part], doubt[own] = ratio, 0.0, errors.square().sum(1).mean()
    return doubt


def compare(likelihood: InterpolatedLikelihood, stages: Stages) -> pd.DataFrame:
    """`Calibration.tests`."""
    (means, covariances), tests, tables = _without_each(likelihood, stages), likelihood.tests, []
    draws, prior = thinned(stages[-1][1], DRAWS), likelihood.unknowns.prior(DRAWS)
    uncalibrated = Reality(likelihood, torch.cat([prior, draws[:, prior.shape[1] :]], 1), False, True)
    for name, readings in likelihood.readings.items():
        part, y = readings.part, tests.y[:, readings.quantity.columns]
        noise = likelihood.sizes(draws, name).noise.median() ** 2
        before = uncalibrated.interval(name, tests.x)[..., [0, 2, 3]]
        after = _in_columns(likelihood, readings, draws, noise, means[part], covariances[part, part])
        marks = torch.stack([_beyond(likelihood, part, noise), likelihood.doubt[part] > 0], 1).to(y)
        marks = y.new_zeros(len(y), 2).index_add(0, readings.rows, marks).unsqueeze(1).expand(*y.shape, 2)
        values = torch.cat([y.unsqueeze(-1), before, after, marks], -1).flatten(0, 1).cpu().numpy()
        index = pd.MultiIndex.from_product([tests.rows.tolist(), [name], readings.quantity.output.columns])
        tables.append(pd.DataFrame(values, index, _COLUMNS).dropna(subset="measured"))
    return pd.concat(tables).astype(dict.fromkeys(_COLUMNS[-2:], bool)).reset_index(names=["test", "output", "column"])


def _beyond(likelihood: InterpolatedLikelihood, part: slice, noise: Tensor) -> Tensor:
    """Whether each of some readings lies beyond what any node predicts, where the learned noise has this variance."""
    stated, on_diagonal = likelihood.stated.diagonal(), likelihood.same_quantity.nonzero().diff()[:, 0] == 0
    variances = likelihood.covariances[:, on_diagonal] + stated.where(stated > 0, noise.clamp_max(_MOST_NOISE**2))
    scores = ((likelihood.values - likelihood.means) / variances.sqrt())[:, part]
    return (scores.amin(0) > _BEYOND) | (scores.amax(0) < -_BEYOND)


def _in_columns(
    likelihood: Likelihood, readings: Readings, draws: Tensor, noise: Tensor, means: Tensor, covariance: Tensor
) -> Tensor:
    """`(N, P, 3)` the tests' means and intervals in the user's units, from the moments of their readings.

    Outside its readings, a curve is the simulator's at a central draw, with noise of this variance and its stated one.
    """
    quantity, weights, rows, tests = readings.quantity, readings.weights, readings.rows, likelihood.tests
    scores = likelihood.unknowns.scores(draws)
    central = draws[(scores - scores.median(0).values).norm(dim=1).argmin(), None]
    mean = quantity.coefficients(quantity.at(likelihood.unknowns.inserted(tests.x, central)[0])) @ quantity.modes
    mean = mean.index_add(0, rows, (means - (weights * mean[rows]).sum(1))[:, None] * weights)
    rest = noise + (quantity.transform.spread(tests.y[:, quantity.columns], readings.se) / quantity.spread).square()
    variance = (rest + quantity.left_out_variance) * torch.ones_like(rest).index_add(0, rows, -weights.square())
    variance = variance.index_add(0, rows, weights * (covariance @ weights))
    ends = mean[..., None] + variance[..., None].clamp_min(0).sqrt() * mean.new_tensor([0, *stats.norm.interval(0.95)])
    return quantity.transform.inverse(quantity.output.centre[:, None] + quantity.spread * ends)


def _left_out(precision: Tensor, weights: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The residuals and covariances of some readings given all the others, and their squared Mahalanobis lengths."""
    covariance = torch.linalg.inv(precision[:, own[:, None], own])
    residuals = (covariance @ weights[:, own, None])[..., 0]
    return residuals, covariance, (residuals * weights[:, own]).sum(-1)


def _without_each(likelihood: Likelihood, stages: Stages) -> tuple[Tensor, Tensor]:
    """The `(M,)` means of the readings given the other tests, and their `(M, M)` covariances within each test.

    The posterior without a test can be far wider than that with it. So the particles of all stages are reweighted.
    """
    some = [*(thinned(own, _STAGE_PARTICLES) for _, own in stages[:-1]), thinned(stages[-1][1], _FINAL_PARTICLES)]
    tests, pieces = [(likelihood.rows == test).nonzero()[:, 0] for test in likelihood.rows.unique()], []
    for points in torch.cat(some).split(max(_ENTRIES_AT_A_TIME // len(likelihood.rows) ** 2, 1)):
        _, precision, weights = likelihood.solved(points)
        pieces.append([_left_out(precision, weights, own) for own in tests])
    log_density = likelihood.log_density(torch.cat(some)).clamp_min(-1e100)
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
