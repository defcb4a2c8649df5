"""What a calibration amounts to, in words: what the tests pin down, what they leave open, and what they contradict."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.readings import DISCREPANCY
from mfgp_embed.calibration.unknowns import Unknowns
from mfgp_embed.data.names import listed
from mfgp_embed.uncertain.joint import normal_points

# Shares of the prior's spread: below the first an unknown is pinned down, and above the second it is as it was.
_PINNED, _UNCHANGED = 0.35, 0.8
# A combination is named if its inputs have this partial correlation, and it is this much tighter than each of them.
_TIED, _TIGHTER = 0.6, 0.6
# An unknown presses on a bound if its interval ends within this share of its width from it, and its median has this
# normal score under the prior. Where the prior has no near bound, it takes the last score.
_TOUCHING, _TOWARDS_BOUND, _IN_TAIL = 0.02, 1.0, 2.3
_VALLEY, _LEAST_MODE = 0.25, 0.03  # the density between modes over the lower one's, and the least share of a mode
_SIMPLE_POWERS = np.array([1 / 3, 1 / 2, 1, 2, 3, 4])
_BAYES_FACTOR = 0.1
_LARGE_NOISE = 0.3  # of the spread of the runs
_DISAGREEMENT = 0.3  # between the populations' means, in posterior standard deviations


class Finding(NamedTuple):
    """One answer: a few words, then the evidence."""

    topic: str
    tone: Literal["good", "caution", "bad"]
    headline: str
    detail: str

    def __str__(self) -> str:
        return f"{self.headline}. {self.detail}"


def prior_draws(unknowns: Unknowns) -> Tensor:
    """`(count, d)` values from the prior."""
    return unknowns.values(unknowns.root.new_tensor(normal_points(4096, len(unknowns.names), 0)))


def findings(likelihood: Likelihood, draws: Tensor, tests: pd.DataFrame) -> list[Finding]:
    """Those of `(populations, count, dimension)` draws, and of the table that `compare` gives."""
    unknowns, u = likelihood.unknowns, likelihood.unknown(draws)
    values, scores = (each.flatten(0, 1).cpu().numpy() for each in (unknowns.values(u), u @ unknowns.root))
    prior, found = prior_draws(unknowns).cpu().numpy(), []
    combinations = list(_combinations(unknowns.names, values, prior))
    for k, name in enumerate(unknowns.names):
        partners = [other for names, _ in combinations if name in names for other in names if other != name]
        found.append(_of_unknown(name, values[:, k], scores[:, k], prior[:, k], unknowns.quantiles[:, k], partners))
    found += [*(each for _, each in combinations), *_of_outputs(likelihood, draws), *_of_tests(tests)]
    if (apart := u.mean(1).std(0) > _DISAGREEMENT * u.flatten(0, 1).std(0)).any():
        names = listed([name for name, own in zip(unknowns.names, apart, strict=True) if own])
        detail = f"Independent runs of the sampler disagree on {names}. Narrow the priors, or try another seed."
        found.append(Finding("Sampling", "bad", "The intervals are rough", detail))
    return found


def _interval(values: np.ndarray) -> str:
    return "{:.4g} to {:.4g}".format(*np.quantile(values, [0.025, 0.975]))


def _narrowing(values: np.ndarray, prior: np.ndarray) -> float:
    """The width of the 95% interval over the prior's."""
    return float(np.ptp(np.quantile(values, [0.025, 0.975])) / np.ptp(np.quantile(prior, [0.025, 0.975])))


def _of_unknown(
    name: str, values: np.ndarray, scores: np.ndarray, prior: np.ndarray, quantiles: Tensor, partners: list[str]
) -> Finding:
    share, (lower, upper) = _narrowing(values, prior), np.quantile(values, [0.025, 0.975])
    detail = f"Its 95% interval is {_interval(values)}, which is {share:.0%} as wide as the prior's."
    if len(modes := _modes(stats.norm.cdf(scores))) > 1:
        each = ", or ".join(f"{_interval(values[own])} ({own.mean():.0%})" for own in modes)
        return Finding("Unknown", "caution", f"{name} has {len(modes)} separate solutions", f"The tests allow {each}.")
    end, side, nearest = (0, "lower", lower) if np.median(scores) < 0 else (-1, "upper", upper)
    bound, distance = float(quantiles[end]), abs(np.median(scores))
    touches = abs(nearest - bound) < _TOUCHING * (upper - lower) and distance > _TOWARDS_BOUND
    if touches or (distance > _IN_TAIL and abs(bound - np.median(prior)) > 2 * np.ptp(prior) / 3):
        headline = f"{name} presses on its prior's {side} " + (f"bound, {bound:.4g}" if touches else "tail")
        remedy = "The true value may lie beyond that, or the simulator may be wrong. Widen the prior and the runs."
        return Finding("Unknown", "bad", headline, f"{detail} {remedy}")
    if share > _UNCHANGED and distance < 0.5:
        return Finding(
            "Unknown", "caution", f"{name} stays at its prior", f"The tests say little of it alone. {detail}"
        )
    if partners:
        detail += f" That rests on what is assumed or known of {listed(partners)}."
        return Finding("Unknown", "caution", f"The tests narrow {name} only in a combination", detail)
    if share < _PINNED:
        return Finding("Unknown", "good", f"The tests pin down {name}", detail)
    return Finding("Unknown", "caution", f"The tests narrow {name} only partly", detail)


def _modes(values: np.ndarray) -> list[np.ndarray]:
    """Masks of the draws in each well separated mode."""
    grid = np.linspace(np.quantile(values, 0.002), np.quantile(values, 0.998), 200)
    density = np.pad(stats.gaussian_kde(values, 0.12)(grid), 1) if values.std() > 0 else grid
    peaks, shape = signal.find_peaks(density, prominence=0)
    peaks = peaks[shape["prominences"] > (1 - _VALLEY) * density[peaks]]
    cuts = [grid[a + density[a:b].argmin() - 1] for a, b in pairwise(peaks)]
    masks = [np.searchsorted(cuts, values) == k for k in range(len(cuts) + 1)]
    return [own for own in masks if own.mean() >= _LEAST_MODE]


def _combinations(names: list[str], values: np.ndarray, prior: np.ndarray) -> Iterator[tuple[list[str], Finding]]:
    """Products of powers of the unknowns, or weighted sums, that are far better known than their parts."""
    scores = stats.norm.ppf(stats.rankdata(values, axis=0) / (len(values) + 1))
    precision = np.linalg.pinv(np.atleast_2d(np.cov(scores.T)))
    tied = np.abs(precision) > _TIED * np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    count, group_of = connected_components(tied)
    for group in (np.flatnonzero(group_of == k) for k in range(count) if (group_of == k).sum() > 1):
        own, before, inputs = values[:, group], prior[:, group], [names[k] for k in group]
        forms = [_tightest(own, before, False)]
        if (own > 0).all() and (before > 0).all():
            forms.append(_tightest(np.log(own), np.log(before), True))
        logged = len(forms) == 2 and forms[1][0] < 1.5 * forms[0][0]
        _, weights = forms[logged]
        combined, unmeasured = (np.exp(np.log(each) @ weights) if logged else each @ weights for each in (own, before))
        share = _narrowing(*(np.log(each) if logged else each for each in (combined, unmeasured)))
        if share < _TIGHTER * min(map(_narrowing, *(np.log(each.T) if logged else each.T for each in (own, before)))):
            formula = _formula(inputs, weights, logged)
            detail = (
                f"Its 95% interval is {_interval(combined)}, which is {share:.0%} as wide as the prior's. The tests "
                f"cannot tell {listed(inputs)} apart, so use the samples together, and not each one's estimate."
            )
            headline = f"The tests determine {formula} better than its parts"
            yield inputs, Finding("Combination", "caution", headline, detail)


def _tightest(values: np.ndarray, prior: np.ndarray, simplify: bool) -> tuple[float, np.ndarray]:
    """The least spread of a weighted sum of the standardised values, and its weights on the values themselves."""
    variances, axes = np.linalg.eigh(np.corrcoef(values.T))
    weights = axes[:, 0] / values.std(0)
    weights = weights / weights[np.abs(weights * prior.std(0)).argmax()]
    simple = np.sign(weights) * _SIMPLE_POWERS[np.abs(np.log(np.abs(weights)[:, None] / _SIMPLE_POWERS)).argmin(1)]
    if simplify and (values @ simple).std() < 1.2 * (values @ weights).std():
        weights = simple
    return float(np.sqrt(np.abs(variances[0]))), weights


def _formula(names: list[str], weights: np.ndarray, logged: bool) -> str:
    words = []
    for k in np.argsort(weights < 0, stable=True):
        size, signs = f"{abs(weights[k]):.3g}", ("*/" if logged else "+-")
        term = names[k] if size == "1" else f"{names[k]}^{size}" if logged else f"{size} {names[k]}"
        words += [signs[int(weights[k] < 0)], term]
    return " ".join(words[1:])


def _of_outputs(likelihood: Likelihood, draws: Tensor) -> Iterator[Finding]:
    for readings, part, sizes in zip(likelihood.readings, likelihood.parts, likelihood.sizes(draws), strict=True):
        quantity, name, misfit = readings.quantity, readings.quantity.name, sizes.discrepancy
        noise = float((sizes.noise.square() + likelihood.stated.diagonal()[part].median()).sqrt().median())
        spread, scale = float(quantity.spread), "" if quantity.transform.is_affine else " in the logarithm"
        detail = f"The tests' noise is about {noise * spread:.2g}{scale}"
        if not likelihood.has_discrepancy:
            yield Finding("Output", "caution", f"The simulator of {name} is taken as exact", f"{detail}.")
        elif _is_clear(misfit, noise):
            detail += f", and the discrepancy about {misfit.median() * spread:.2g}. The intervals allow for that, but "
            detail += "the unknowns may be making up for physics that is missing."
            yield Finding("Output", "caution", f"No setting makes the simulator match the tests of {name}", detail)
        elif noise > _LARGE_NOISE:
            detail += ". That is much of what the runs vary by, so check the tests and the simulator."
            yield Finding("Output", "caution", f"The tests of {name} scatter widely about the simulator", detail)
        else:
            detail += f". They leave room for a discrepancy of up to {misfit.quantile(0.95) * spread:.2g}."
            yield Finding("Output", "good", f"The tests of {name} show no clear fault in the simulator", detail)


def _is_clear(discrepancy: Tensor, noise: float) -> bool:
    """Whether the tests make a negligible discrepancy far less likely than its prior does (Savage and Dickey)."""
    prior = stats.lognorm(DISCREPANCY[1], scale=DISCREPANCY[0])
    negligible = max(noise, prior.ppf(0.05))
    return float((discrepancy < negligible).double().mean()) < _BAYES_FACTOR * prior.cdf(negligible)


def _of_tests(tests: pd.DataFrame) -> Iterator[Finding]:
    for name, own in tests.groupby("output", sort=False):
        if beyond := own["test"][own["beyond_reach"] & ~own["set_aside"]].unique().tolist():
            detail = f"{name!r} in row {listed(beyond)} lies beyond all that the simulator gives within the priors."
            yield Finding("Tests", "bad", "No setting explains some tests", f"{detail} Check the values and units.")
        if aside := own["test"][own["set_aside"]].unique().tolist():
            detail = f"{name!r} in row {listed(aside)} contradicts the other tests, and is set aside as an outlier."
            yield Finding("Tests", "bad", "No setting explains some tests", f"{detail} Check it, or repeat it.")
