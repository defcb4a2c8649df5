"""Each test beside what the others predict for it, and the tests that contradict the rest."""

import math
from collections.abc import Iterator

import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from mfgp_embed.calibration.interpolant import Interpolant
from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.readings import Readings
from mfgp_embed.calibration.tempering import Particles
from mfgp_embed.gp.runs import evenly_spaced

_Z = 1.96
_FINAL_PARTICLES, _STAGE_PARTICLES, _ENTRIES_AT_A_TIME = 1000, 100, 2**22
# A test is set aside if the others, with their own scatter, give it less than this chance, and a score above this.
_CHANCE, _LEAST_SCORE, _FEWEST_TESTS = 1e-3, 4.0, 4
# No setting explains a reading that lies this many standard deviations beyond all that the nodes predict.
# Such readings inflate the learned noise, so it counts only where none is stated, and up to a share of the spread.
_BEYOND, _MOST_NOISE = 4.0, 0.1
_ABSURD = 50.0  # spreads of the runs


def _thinned(points: Tensor, most: int) -> Tensor:
    return points[evenly_spaced(len(points), most, points.device)]


def _left_out(precision: Tensor, weights: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The residuals and covariances of some readings given all the others, and their squared Mahalanobis lengths."""
    covariance = torch.linalg.inv(precision[:, own][:, :, own])
    residuals = (covariance @ weights[:, own, None])[..., 0]
    return residuals, covariance, (residuals * weights[:, own]).sum(-1)


def placeholders(likelihood: Likelihood, interpolant: Interpolant) -> Tensor:
    """`(M,)` the further variances that set aside a few absurd tests at once, which spares the sampler a long way."""
    gaps = (likelihood.values - torch.cat([mean for mean, _ in interpolant.at_nodes], 1)).abs().amin(0)
    doubt = torch.zeros_like(gaps)
    for readings, part in zip(likelihood.readings, likelihood.parts, strict=True):
        absurd = readings.rows[gaps[part] > _ABSURD].unique()
        if 3 * len(absurd) <= len(readings.rows.unique()):
            doubt[part] = gaps[part].max() ** 2 * torch.isin(readings.rows, absurd)
    return doubt


def contradictions(likelihood: Likelihood, interpolant: Interpolant, draws: Tensor) -> Tensor:
    """`(M,)` the further variances that would set aside each quantity's worst test, if it is an outlier.

    Such a test inflates the noise that it is judged by, so its score is scaled by the others' alone, as in an F test.
    """
    points = _thinned(draws.flatten(0, 1), _STAGE_PARTICLES)
    moments, doubt = interpolant(likelihood.unknown(points)), torch.zeros_like(likelihood.doubt)
    precision, weights = likelihood.solved(points, moments)
    for readings, part, (mean, _) in zip(likelihood.readings, likelihood.parts, moments, strict=True):
        total, tests = (weights[:, part] * (readings.values - mean)).sum(-1), readings.rows.unique()
        trusted, found = likelihood.doubt[part] == 0, []
        for test in readings.rows[trusted].unique() if len(tests) >= _FEWEST_TESTS else ():
            own = (readings.rows == test).nonzero()[:, 0] + part.start
            residuals, _, squares = _left_out(precision, weights, own)
            freedom = len(own), max(int(trusted.sum()) - len(own), 1)
            ratio = float((squares / freedom[0] / ((total - squares).clamp_min(1e-12) / freedom[1])).median())
            if ratio > max(stats.f.isf(_CHANCE / len(tests), *freedom), _LEAST_SCORE**2) and squares.median() > len(
                own
            ):
                found.append((ratio, own, residuals.square().mean()))
        if found and 4 * len(readings.rows[~trusted].unique()) < len(tests):
            _, own, variance = max(found, key=lambda each: each[0])
            doubt[own] = variance * len(own)
    return doubt


def compare(likelihood: Likelihood, interpolant: Interpolant, particles: Particles, prior_nodes: int) -> pd.DataFrame:
    """`Calibration.tests`. The interpolant's first `prior_nodes` are draws of the prior."""
    (means, covariances), tables = _without_each(likelihood, interpolant, particles), []
    u, unknowns = likelihood.unknown(particles.draws).flatten(0, 1), likelihood.unknowns
    centres = torch.stack([unknowns.centre, u[(u - u.median(0).values).norm(dim=1).argmin()]])
    for k, (readings, part) in enumerate(zip(likelihood.readings, likelihood.parts, strict=True)):
        quantity, (nodes, node_covariances) = readings.quantity, interpolant.at_nodes[k]
        noise = likelihood.sizes(particles.draws)[k].noise.median() ** 2
        errors = likelihood.stated[part, part] + noise * torch.eye(len(readings.rows)).to(nodes)
        before = nodes[:prior_nodes].T.cov().view_as(errors) + node_covariances[:prior_nodes].mean(0) + errors
        stated = likelihood.stated.diagonal()[part]
        allowed = stated.where(stated > 0, noise.clamp_max(_MOST_NOISE**2))
        sds = (node_covariances.diagonal(dim1=-2, dim2=-1) + allowed).sqrt()
        scores = (readings.values - nodes) / sds
        beyond = (scores.amin(0) > _BEYOND) | (scores.amax(0) < -_BEYOND)
        curves = quantity.coefficients(quantity.at(unknowns.inserted(likelihood.tests.x, centres))) @ quantity.modes
        for test in readings.rows.unique().tolist():
            own, y = readings.rows == test, likelihood.tests.y[test, quantity.columns]
            rest = noise + (quantity.transform.spread(y, readings.se[test]) / quantity.spread).square()
            columns = {"measured": y}
            for prefix, base, mean, covariance in (
                ("before_", curves[0, test], nodes[:prior_nodes].mean(0), before),
                ("", curves[1, test], means[part], covariances[part, part]),
            ):
                ends = _in_columns(readings, own, base, mean, covariance, rest)
                columns |= {
                    f"{prefix}{name}": each for name, each in zip(("mean", "lower", "upper"), ends, strict=True)
                }
            names = [likelihood.fit.data.output_names[column] for column in quantity.columns]
            table = pd.DataFrame({"test": int(likelihood.tests.rows[test]), "output": quantity.name, "column": names})
            table = table.assign(**{name: each.cpu().numpy() for name, each in columns.items()})
            flags = {"beyond_reach": bool(beyond[own].any()), "set_aside": bool(likelihood.doubt[part][own].any())}
            tables.append(table.assign(**flags).dropna(subset="measured"))
    return pd.concat(tables, ignore_index=True)


def _in_columns(
    readings: Readings, own: Tensor, base: Tensor, mean: Tensor, covariance: Tensor, rest: Tensor
) -> Iterator[Tensor]:
    """A test's mean and interval in the user's units. Outside its readings it is `base`, with the variance `rest`."""
    weights, quantity = readings.weights[own], readings.quantity
    mean = base + (mean[own] - weights @ base) @ weights
    variance = (weights * (covariance[own][:, own] @ weights)).sum(0) + rest * (1 - weights.square().sum(0))
    for score in (0, -_Z, _Z):
        yield quantity.transform.inverse(
            quantity.centre + quantity.spread * (mean + score * variance.clamp_min(0).sqrt())
        )


def _without_each(likelihood: Likelihood, interpolant: Interpolant, particles: Particles) -> tuple[Tensor, Tensor]:
    """The `(M,)` means of the readings given the other tests, and their `(M, M)` covariances within each test.

    The posterior without a test can be far wider than that with it. So the particles of all stages are reweighted.
    """
    stages = [(power, _thinned(points, _STAGE_PARTICLES)) for power, points in particles.path]
    stages.append((1.0, _thinned(particles.draws.flatten(0, 1), _FINAL_PARTICLES)))
    tests = [(likelihood.rows == test).nonzero()[:, 0] for test in likelihood.rows.unique()]
    log_densities, pieces = [], []
    for points in torch.cat([own for _, own in stages]).split(max(_ENTRIES_AT_A_TIME // len(likelihood.rows) ** 2, 1)):
        moments = interpolant(likelihood.unknown(points))
        log_densities.append(likelihood.log_density(points, moments))
        solved = likelihood.solved(points, moments)
        pieces.append([_left_out(*solved, own) for own in tests])
    log_density = torch.cat(log_densities).clamp_min(-1e100)
    tempered = torch.stack([power * log_density for power, _ in stages])
    log_counts = log_density.new_tensor([[math.log(len(own))] for _, own in stages])
    log_evidences = torch.zeros_like(log_counts)
    for _ in range(100):  # the stages' normalising constants, by the fixed point of bridge sampling
        log_mixture = (log_counts + tempered - log_evidences).logsumexp(0)
        log_evidences = (tempered - log_mixture).logsumexp(1, keepdim=True)
    means, covariances = likelihood.values.clone(), -likelihood.doubt.diag()
    for own, parts in zip(tests, zip(*pieces, strict=True), strict=True):
        residuals, covariance, squares = map(torch.cat, zip(*parts, strict=True))
        log_weights = log_density + (squares + covariance.slogdet()[1]) / 2 - log_mixture
        weights = log_weights.nan_to_num(-math.inf, -math.inf).softmax(0)
        offsets = residuals - weights @ residuals
        means[own] -= weights @ residuals
        covariances[own[:, None], own] += covariance.permute(1, 2, 0) @ weights + (weights * offsets.T) @ offsets
    return means, covariances
