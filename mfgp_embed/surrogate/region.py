"""Where the runs lie, and which points are unlike them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import hypergeom

from mfgp_embed.data.names import listed
from mfgp_embed.errors import ExtrapolationWarning, warn
from mfgp_embed.surrogate.training_data import TrainingData

# An input may lie beyond the runs by this many times the mean excess of their three most extreme values over the
# fourth, so a long tail gets more room than a bound does. The margin stays between these shares of the range.
_TAIL, _TAIL_MARGIN, _LEAST_MARGIN, _MOST_MARGIN = 3, 5.0, 0.2, 1.0
# A radius is the root mean square of the standardised inputs, so it is about 1 for a run. The runs lie on a shell if
# none has less than _SHELL, as in a Latin hypercube of ten or more inputs. The margins are about the runs' radii.
_SHELL, _INNER_MARGIN, _OUTER_MARGIN = 0.6, 0.3, 0.3
_FEWEST_INPUTS = 6  # with fewer, the centre and the corners are near some run
# A few runs miss part of some input's range by chance. So a level is said to miss a share of the designs only if the
# chance of that, in any input, is below this times the share.
_SIGNIFICANCE = 0.25
# Inputs are tied if a combination of them has this share of the least spread that independent ones would show. That
# takes a few more designs than inputs. An input belongs to a tie if it has this share of the largest weight in it.
_TIED, _SPARE_DESIGNS, _TIE_WEIGHT = 0.05, 5, 0.1
_TIE_MARGIN = 0.25  # in standardised inputs
# Any design leaves a few ordinary points outside it, so there is no warning for up to this share of them.
_TOLERATED = 0.05


class Span(NamedTuple):
    """A part of an input's range."""

    column: int
    lower: float
    upper: float

    def widened(self, below: float = _LEAST_MARGIN, above: float = _LEAST_MARGIN) -> "Span":
        """With margins of these shares of its length. That of a constant allows for rounding."""
        length = self.upper - self.lower
        rounding = 1e-6 * abs(self.lower) * (length < 1e-9 * abs(self.lower))
        return Span(self.column, self.lower - below * length - rounding, self.upper + above * length + rounding)

    def excludes(self, x: np.ndarray) -> np.ndarray:
        """The mask of the `(m, D)` points that lie outside it."""
        return (x[:, self.column] < self.lower) | (x[:, self.column] > self.upper)


class Bounds(NamedTuple):
    """What a point keeps to if it is like the runs."""

    ranges: list[Span]  # of each numeric input that the level has, with a margin
    spans: list[Span]  # of the inputs that the level covers only in part, with a margin
    columns: np.ndarray  # the inputs that the rest apply to, once they are standardised by the next two
    centre: np.ndarray
    scale: np.ndarray
    ties: np.ndarray  # (columns, k) combinations of them that lie between -1 and 1
    radii: tuple[float, float]  # the least and the greatest of their root mean square


class Region:
    """The ranges, radii and ties of the runs' numeric inputs.

    :ivar ties: the inputs that some linear or power law ties together in every run, as the fractions of a mixture are.
    :ivar is_shell: whether no run is anywhere near the centre of the design.
    """

    def __init__(self, data: TrainingData) -> None:
        data = data[data.y.isfinite().any(1)]
        self._names, self._labels = data.input_names, data.labels
        self._has, count = data.has.cpu().numpy(), len(data.labels)
        self._has[:, data.labelled] = False
        known = [np.unique(values.cpu().numpy()) for values in data.known_values()]
        self._ranges = [Span(column, values[0], values[-1]) for column, values in enumerate(known)]
        self._widened = [span.widened(*_margins(values)) for span, values in zip(self._ranges, known, strict=True)]
        designs, design_of = np.unique(data.x.cpu().numpy(), axis=0, return_inverse=True)
        has_run = np.zeros((count, len(designs)), bool)
        has_run[data.levels.cpu().numpy(), design_of.ravel()] = True
        self._partly_covered = [list(self._spans(designs, has_run, level)) for level in range(count)]
        self._shared = np.flatnonzero(self._has.all(0) & (designs != designs[0]).any(0))
        designs = designs[:, self._shared]
        self._centre, self._scale = _moments(designs)
        standardised = (designs - self._centre) / self._scale
        self._radii, self._normals = _radii(standardised), _ties(standardised)
        self.is_shell = bool(self._radii.min() > _SHELL and len(self._shared) >= _FEWEST_INPUTS)
        logged = np.log(designs, out=designs.copy(), where=(designs > 0).all(0))
        centre, scale = _moments(logged)
        weights = np.abs(np.hstack([self._normals, _ties((logged - centre) / scale)]))
        self.ties = [self._names[k] for k in self._shared[(weights > _TIE_WEIGHT * weights.max(0, initial=0)).any(1)]]

    def partly_covered(self, level: int) -> list[Span]:
        """The inputs in which the level's runs are confined to a part of what all the runs cover."""
        return self._partly_covered[level]

    def warn_if_unlike(self, x: np.ndarray, level: int, far_only: bool = False) -> None:
        """Warn if more than a few of `(m, D)` coded points are unlike the runs, or if any lies far beyond them.

        :param far_only: for points that are meant to be new, such as suggested runs.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            for unlike, tolerated, reason in self._reasons(x, level):
                if unlike.sum() > tolerated * len(x) and not (far_only and tolerated):
                    warn(f"{unlike.sum():,} of {len(x):,} points {reason}", ExtrapolationWarning)
                    return

    def bounds(self, level: int) -> Bounds:
        """Those of a level."""
        ranges = [span for span in self._widened if self._has[level, span.column]]
        inner = self._radii.min() - _INNER_MARGIN if self.is_shell else 0.0
        outer = self._radii.max() + _OUTER_MARGIN if len(self._shared) >= _FEWEST_INPUTS else np.finfo(float).max
        spans, ties = [span.widened() for span in self.partly_covered(level)], self._normals / _TIE_MARGIN
        return Bounds(ranges, spans, self._shared, self._centre, self._scale, ties, (inner, outer))

    def _reasons(self, x: np.ndarray, level: int) -> Iterator[tuple[np.ndarray, float, str]]:
        """Masks of points, each with the share that is tolerated and the reason, the gravest first."""
        bounds = self.bounds(level)
        far = [self._ranges[span.column].widened(_MOST_MARGIN, _MOST_MARGIN) for span in bounds.ranges]
        for ranges, tolerated, where in (
            (far, 0.0, "far outside the training runs, where predictions are guesses"),
            (bounds.ranges, _TOLERATED, "beyond the training runs, where predictions are extrapolated"),
        ):
            beyond = np.transpose([span.excludes(x) for span in ranges])
            for row, place in np.argwhere(beyond)[:1]:
                k, lower, upper = self._ranges[ranges[place].column]
                first = f"The first has {self._names[k]!r} = {x[row, k]:.6g}; the runs span {lower:.6g} to {upper:.6g}."
                yield np.asarray(beyond.any(1)), tolerated, f"lie {where}. {first}"
        for span, widened in zip(self.partly_covered(level), bounds.spans, strict=True):
            reason = (
                f"lie beyond the runs of level {self._labels[level]!r}, which cover {self._names[span.column]!r} only "
                f"from {span.lower:.6g} to {span.upper:.6g}. How that level differs from the others is a guess there."
            )
            yield widened.excludes(x), _TOLERATED, reason
        standardised = (x[:, bounds.columns] - bounds.centre) / bounds.scale
        untied = (np.abs(standardised @ bounds.ties) > 1).any(1)
        yield untied, _TOLERATED, f"break the relation between {listed(self.ties)} that holds in every run."
        radii, remedy = _radii(standardised), "The runs say little about the response there, so add a few."
        for unlike, where in (radii < bounds.radii[0], "nearer to"), (radii > bounds.radii[1], "farther from"):
            yield unlike, _TOLERATED, f"are much {where} the centre of the design than any run is. {remedy}"

    def _spans(self, designs: np.ndarray, has_run: np.ndarray, level: int) -> Iterator[Span]:
        """From the distinct designs, and the `(L, designs)` mask of those that each level has run."""
        columns, own = np.flatnonzero(self._has[level]), designs[has_run[level]]
        for column in columns.tolist() if len(own) > 1 else ():
            every = has_run[self._has[:, column]].any(0)
            span = Span(column, float(own[:, column].min()), float(own[:, column].max()))
            if (missed := span.widened().excludes(designs)[every].mean()) > _TOLERATED:
                within = int((~span.excludes(designs))[every].sum())
                if len(columns) * _chance_of_span(len(own), within, int(every.sum())) < _SIGNIFICANCE * missed:
                    yield span


def _moments(designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard deviations of columns that vary."""
    size = np.abs(designs).max(0)  # the squares could overflow
    return designs.mean(0), size * (designs / size).std(0).clip(min=np.finfo(float).eps)


def _radii(standardised: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(standardised).sum(1) / max(standardised.shape[1], 1))


def _margins(values: np.ndarray) -> np.ndarray:
    """How far a point may lie below and above these ascending values, as shares of their range."""
    if len(values) <= _TAIL:
        return np.full(2, _LEAST_MARGIN)
    excess = np.array([values[_TAIL] - values[:_TAIL].mean(), values[-_TAIL:].mean() - values[-_TAIL - 1]])
    return (_TAIL_MARGIN * excess / np.ptp(values)).clip(_LEAST_MARGIN, _MOST_MARGIN)


def _chance_of_span(count: int, within: int, total: int) -> float:
    """That `count` of `total` ordered values, chosen at random, lie among at most `within` consecutive ones."""
    all_within, all_within_fewer = np.exp(hypergeom.logpmf(count, total, [within, within - 1], count))
    return (total - within + 1) * all_within - (total - within) * all_within_fewer


def _ties(designs: np.ndarray) -> np.ndarray:
    """`(D, k)` orthonormal combinations of the columns of `(n, D)` standardised designs that hardly vary."""
    count, width = designs.shape
    if count < width + _SPARE_DESIGNS or width < 2:
        return np.zeros((width, 0))
    _, singular, axes = np.linalg.svd(designs / np.sqrt(count), full_matrices=False)
    return axes[singular < _TIED * (1 - np.sqrt(width / count))].T
