"""What a calibration amounts to, in words: what the tests pin down, what they leave open, and what they contradict."""

import math
from collections.abc import Iterator
from itertools import compress, pairwise
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from mfgp_embed.calibration.likelihood import DISCREPANCY, Likelihood
from mfgp_embed.calibration.sampling import POPULATIONS
from mfgp_embed.calibration.unknowns import Unknowns
from mfgp_embed.data.names import listed

Tone = Literal["good", "caution", "bad", "unknown", "plain"]

# Shares of the prior's spread: below the first an unknown is pinned down, and above the second it is as it was.
_PINNED, _UNCHANGED = 0.35, 0.8
# A combination is named if its inputs have this partial correlation, and it is this much tighter than each of them.
# It is a product of powers unless that has the last factor on the variance of the best sum.
_TIED, _TIGHTER, _POWERS = 0.6, 0.6, 2.25
# An unknown presses on a bound if its interval ends within this share of its width from it, and its median has this
# normal score under the prior. Where the prior has no near bound, it takes the last score.
_TOUCHING, _TOWARDS_BOUND, _IN_TAIL = 0.02, 1.0, 2.3
_VALLEY, _LEAST_MODE = 0.25, 0.03  # the density between modes over the lower one's, and the least share of a mode
_SIMPLE_POWERS = np.array([1 / 3, 1 / 2, 1, 2, 3, 4])
_BAYES_FACTOR = 0.1
_LARGE_NOISE = 0.3  # of the spread of the runs
_DISAGREEMENT = 0.3  # between the populations' means, in posterior standard deviations
_BEYOND = "lies beyond all that the simulator gives within the priors. Check the values and units."
_ASIDE = "contradicts the other tests, and is set aside as an outlier. Check it, or repeat it."


class Finding(NamedTuple):
    """One answer: a few words, then the evidence. Every report opens with some."""

    topic: str
    tone: Tone
    headline: str
    detail: str

    def __str__(self) -> str:
        return f"{self.headline}. {self.detail}"


def number_format(lower: float, upper: float, digits: int = 4) -> str:
    """With at least this many significant digits, and enough to show two of an interval's width."""
    if 0 < upper - lower < math.inf:
        digits = max(digits, 2 + math.ceil(math.log10(max(abs(lower), abs(upper)) / (upper - lower))))
    return f".{min(digits, 15)}g"


def describe_range(lower: float, upper: float) -> str:
    """Such as '101323.1 to 101326.9'."""
    return " to ".join(format(end, number_format(lower, upper)) for end in (lower, upper))


def prior_draws(unknowns: Unknowns) -> Tensor:
    """`(count, d)` values from the prior."""
    return unknowns.values(unknowns.prior(4096))


def findings(likelihood: Likelihood, draws: Tensor, tests: pd.DataFrame) -> list[Finding]:
    """Those of the posterior's draws, and of the table that `compare` gives."""
    unknowns, names, found = likelihood.unknowns, likelihood.unknowns.names, []
    values, scores = unknowns.values(draws).cpu().numpy(), unknowns.scores(draws).cpu().numpy()
    combinations = list(_combinations(names, values, prior := prior_draws(unknowns).cpu().numpy()))
    for k, name in enumerate(names):
        partners = [other for own, _ in combinations if name in own for other in own if other != name]
        found.append(_of_unknown(name, values[:, k], scores[:, k], prior[:, k], unknowns.quantiles[:, k], partners))
    found += [*(each for _, each in combinations), *(_of_output(likelihood, draws, own) for own in likelihood.readings)]
    for name, own in tests.groupby("output", sort=False):
        beyond = own["beyond_reach"] & ~own["set_aside"]
        for marked, words in ((beyond, _BEYOND), (own["set_aside"], _ASIDE)):
            if rows := own["test"][marked].unique().tolist():
                detail = f"{name!r} in row {listed(rows)} {words}"
                found.append(Finding("Tests", "bad", "No setting explains some tests", detail))
    apart = scores.reshape(POPULATIONS, -1, len(names)).mean(1).std(0, ddof=1) > _DISAGREEMENT * scores.std(0)
    if rough := list(compress(names, apart)):
        detail = f"Independent runs of the sampler disagree on {listed(rough)}. Narrow the priors, or try another seed."
        found.append(Finding("Sampling", "bad", "The intervals are rough", detail))
    return found


def _interval(values: np.ndarray) -> str:
    return describe_range(*np.quantile(values, [0.025, 0.975]))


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
        headline = f"{name} presses on its prior's {side} " + (f"bound, {bound:g}" if touches else "tail")
        remedy = "The true value may lie beyond that, or the simulator may be wrong. Widen the prior and the runs."
        return Finding("Unknown", "bad", headline, f"{detail} {remedy}")
    if share > _UNCHANGED and distance < 0.5:
        return Finding("Unknown", "caution", f"{name} stays at its prior", f"The tests say little of it. {detail}")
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
        if logged := min(own.min(), before.min()) > 0 and _least_axis(np.log(own))[0] < _POWERS * _least_axis(own)[0]:
            own, before = np.log(own), np.log(before)
        weights = _least_axis(own)[1] / own.std(0)
        weights /= weights[np.abs(weights * before.std(0)).argmax()]
        simple = np.sign(weights) * _SIMPLE_POWERS[np.abs(np.log(np.abs(weights)[:, None] / _SIMPLE_POWERS)).argmin(1)]
        weights = simple if logged and (own @ simple).std() < 1.2 * (own @ weights).std() else weights
        if (share := _narrowing(own @ weights, before @ weights)) < _TIGHTER * min(map(_narrowing, own.T, before.T)):
            detail = (
                f"Its 95% interval is {_interval(np.exp(own @ weights) if logged else own @ weights)}, which is "
                f"{share:.0%} as wide as the prior's. The tests cannot tell {listed(inputs)} apart, so use the samples "
                "together, and not each one's estimate."
            )
            headline = f"The tests determine {_formula(inputs, weights, logged)} better than its parts"
            yield inputs, Finding("Combination", "caution", headline, detail)


def _least_axis(values: np.ndarray) -> tuple[float, np.ndarray]:
    """The least variance of a unit combination of the standardised values, and its weights."""
    variances, axes = np.linalg.eigh(np.corrcoef(values.T))
    return abs(variances[0]), axes[:, 0]


def _formula(names: list[str], weights: np.ndarray, logged: bool) -> str:
    words = []
    for k in np.argsort(weights < 0, stable=True):
        size, signs = f"{abs(weights[k]):.3g}", ("*/" if logged else "+-")
        term = names[k] if size == "1" else f"{names[k]}^{size}" if logged else f"{size} {names[k]}"
        words += [signs[int(weights[k] < 0)], term]
    return " ".join(words[1:])


def _of_output(likelihood: Likelihood, draws: Tensor, name: str) -> Finding:
    quantity, sizes = likelihood.quantities[name], likelihood.sizes(draws, name)
    growth = quantity.growth(likelihood.readings[name].values.median().view(1, 1), sizes)  # at a typical test
    noise = float(((growth * sizes.noise).square() + likelihood.stated_variance(name)).sqrt().median())
    spread, discrepancy = quantity.spread, growth * sizes.discrepancy * quantity.spread
    detail = f"The tests' noise is about {noise * spread:.2g}{' in the logarithm' * quantity.output.logged}"
    if not likelihood.has_discrepancy:
        return Finding("Output", "caution", f"The simulator of {name} is taken as exact", f"{detail}.")
    # The discrepancy is clear if the tests make a negligible one far less likely than its prior does (Savage, Dickey).
    prior = stats.lognorm(DISCREPANCY[1], scale=DISCREPANCY[0])
    negligible = max(noise / float(growth.median()), prior.ppf(0.05))
    if (sizes.discrepancy < negligible).double().mean() < _BAYES_FACTOR * prior.cdf(negligible):
        detail += f", and the discrepancy about {discrepancy.median():.2g}. The intervals allow for "
        detail += "that, but the unknowns may be making up for physics that is missing."
        return Finding("Output", "caution", f"No setting makes the simulator match the tests of {name}", detail)
    if noise > _LARGE_NOISE:
        detail += ". That is much of what the runs vary by, so check the tests and the simulator."
        return Finding("Output", "caution", f"The tests of {name} scatter widely about the simulator", detail)
    detail += f". They leave room for a discrepancy of up to {discrepancy.quantile(0.95):.2g}."
    return Finding("Output", "good", f"The tests of {name} show no clear fault in the simulator", detail)
