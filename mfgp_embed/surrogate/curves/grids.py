"""Putting every run's curve on all of the curve's columns, with the uncertainty of what had to be extrapolated."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator
from sklearn.linear_model import RidgeCV
from torch import Tensor

from mfgp_embed.data.patterns import coordinates

# A missing end is regressed on the rest of the curve if the level has this many whole curves, and on at most so many.
_FEWEST_WHOLE, _MOST_WHOLE = 4, 200
_PENALTIES = np.logspace(-8, 2, 21)  # shares of the whole curves' mean square
_DOUBTED = 0.25  # the share of an extrapolation beyond the nearest whole curve that counts as its standard deviation


def on_all_columns(values: Tensor, levels: Tensor, count: int, columns: Sequence[str]) -> tuple[Tensor, ...]:
    """Fill `(n, P)` values at `count` levels. If there are gaps, the columns' names must end in coordinates.

    :return: the curves, of which one with no value at all stays so; the `(n, P)` standard deviation of the ends that a
        run lacks and other runs of its level have; and the `(L, P)` variance of those that all runs of a level lack.
    """
    filled, index = values.cpu().numpy().copy(), levels.cpu().numpy()
    run_sd, level_variance = np.zeros_like(filled), np.zeros((count, len(columns)))
    given = np.isfinite(filled).any(1)
    if np.isnan(filled[given]).any():
        grid = np.array(coordinates(columns))
        for row in np.flatnonzero(given & np.isnan(filled).any(1)):
            _interpolate(filled[row], grid)
        measured = filled.copy()
        for level in np.unique(index[given]):
            rows = np.flatnonzero(given & (index == level))
            has = np.isfinite(measured[rows]).any(0)
            block = np.ix_(rows, has)
            filled[block], run_sd[block] = _extend(measured[block], grid[has])
            filled[rows], level_variance[level] = _hold(filled[rows], has, grid, measured)
    return tuple(map(values.new_tensor, (filled, run_sd, level_variance)))


def _interpolate(curve: np.ndarray, grid: np.ndarray) -> None:
    """Fill the gaps between a curve's values by a monotone cubic, which does not overshoot at a shock."""
    gaps = np.isnan(curve)
    at, first = np.unique(grid[~gaps], return_index=True)
    if len(at) > 1:
        curve[gaps] = PchipInterpolator(at, curve[~gaps][first], extrapolate=False)(grid[gaps])


def _extend(curves: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One level's curves with their missing ends predicted, and the standard deviations of those."""
    known = np.isfinite(curves)
    whole, filled, sd = curves[known.all(1)][:_MOST_WHOLE], curves.copy(), np.zeros_like(curves)
    for has in np.unique(known[~known.all(1)], axis=0):
        rows = np.flatnonzero((known == has).all(1))
        filled[rows], variance = _hold(curves[rows], has, grid, curves)
        sd[rows] = np.sqrt(variance)
        if len(whole) >= _FEWEST_WHOLE:
            block = np.ix_(rows, ~has)
            filled[block], sd[block] = _regress(whole[:, has], whole[:, ~has], curves[rows][:, has])
    # The fit takes the runs' errors as independent, but those of one extrapolation are alike and do not average out.
    return filled, sd * np.sqrt((~known).sum(0))


def _hold(curves: np.ndarray, has: np.ndarray, grid: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Curves that keep their nearest value beyond the columns that they have, and the `(P,)` variance of that guess.

    It is the mean squared change of the other curves over the same stretch, or else the variance of all the values.
    """
    first, last = (np.flatnonzero(has)[end(grid[has])] for end in (np.argmin, np.argmax))
    nearest = np.where(has, np.arange(len(grid)), np.where(grid < grid[first], first, last))
    changes = np.ma.masked_invalid(others - others[:, nearest])
    return curves[:, nearest], (changes**2).mean(0).filled(np.nanvar(others))


def _regress(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ridge regression of `(n, q)` on `(n, p)`, at `(m, p)`. Leave-one-out gives its penalty and its `(m, q)` sd."""
    size = np.linalg.norm(x - x.mean(0)) / np.sqrt(len(x)) or 1.0
    # A large constant feature stands for the intercept.
    x, new = (np.column_stack([(each - x.mean(0)) / size, np.full(len(each), 10.0)]) for each in (x, new))
    gram, centre = x @ x.T, y.mean(0)
    penalty = RidgeCV(_PENALTIES, fit_intercept=False).fit(x, y - centre).alpha_
    precision, cross = np.linalg.inv(gram + penalty * np.eye(len(x))), new @ x.T
    weights = precision @ (y - centre)
    noise = (weights**2 / precision.diagonal()[:, None]).mean(0)
    solved = cross @ precision
    variance = penalty * (1 + (solved**2).sum(1)) + ((new - solved @ x) ** 2).sum(1)
    mean, nearest = centre + cross @ weights, y[(gram.diagonal() - 2 * cross).argmin(1)]
    # Runs tend to stop early where they are unlike the whole ones, and there the relation need not be linear.
    return mean, np.sqrt(np.outer(variance, noise) + (_DOUBTED * (mean - nearest)) ** 2)
