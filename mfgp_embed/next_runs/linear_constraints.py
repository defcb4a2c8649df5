"""Limits on weighted sums of the raw inputs: testing points, and moving them into and within the region allowed."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, milp

from mfgp_embed.data.names import find, listed
from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.next_runs.ranges import is_finite_number, read_limits

# As shares of how far a sum can vary: what rounding may add to it, in arithmetic and in a user's table, and how far
# inside a limit a projection aims.
_ROUNDING, _USERS_ROUNDING, _MARGIN = 1e-11, 2e-3, 1e-9
_MOST_PROJECTIONS, _WALK_STEPS, _MOST_NODES = 200, 200, 10_000
# A move that leaves a point as near to its target as before still costs this share of its length.
_LEAST_COST = 0.01
_EXAMPLE = "{weights: {span: 1, ribs: -2}, range: [null, 4]}"


class Move(NamedTuple):
    """Adding `step` to a column, up to `most` times.

    :param whole: whether it is a whole number of times.
    :param exclusive: whether it rules out the column's other moves.
    """

    column: int
    step: float
    most: float
    whole: bool
    exclusive: bool = False


class LinearConstraints:
    """`lower <= weights @ x <= upper` within the box from `low` to `high`, with each row scaled to that box.

    :param given: mappings with the keys `weights` and `range`.
    :param columns: the names of x's columns, of which the weights may name those in `numeric`.
    """

    def __init__(
        self, given: Any, columns: Sequence[str], numeric: Sequence[str], low: np.ndarray, high: np.ndarray
    ) -> None:
        given = [] if given is None else [given] if isinstance(given, Mapping) else given
        if not isinstance(given, list | tuple):
            raise SettingsError(f"input_constraints must be a list, such as [{_EXAMPLE}].")
        weights, limits = np.zeros((len(given), len(columns))), np.zeros((len(given), 2))
        for row, constraint in enumerate(given):
            for name, weight in _weights(constraint, numeric).items():
                weights[row, columns.index(name)] = weight
            limits[row] = read_limits(f"input constraint {row + 1}", constraint["range"])
        self._low, self._high, self._width = low, high, high - low
        size = np.linalg.norm(weights * self._width, axis=1)
        size[size == 0] = 1
        self.weights, (self.lower, self.upper) = weights / size[:, None], limits.T / size
        self._tolerance = _ROUNDING + 4 * np.finfo(float).eps * np.abs(self.weights) @ np.maximum(abs(low), abs(high))

    def __len__(self) -> int:
        return len(self.weights)

    def hold(self, x: np.ndarray, rounded: bool = False) -> np.ndarray:
        """`(m,)` whether points meet all of the constraints. Those that were `rounded` may just miss an equality."""
        sums, tolerance = x @ self.weights.T, self._tolerance + _USERS_ROUNDING * (rounded & (self.lower == self.upper))
        return ((sums >= self.lower - tolerance) & (sums <= self.upper + tolerance)).all(1)

    def project(self, x: np.ndarray, movable: np.ndarray) -> np.ndarray:
        """Move the `movable` columns onto each broken constraint in turn. Some points may still break one."""
        x, margins = x.copy(), np.minimum(_MARGIN, (self.upper - self.lower) / 2)
        for _ in range(_MOST_PROJECTIONS):
            rows = np.flatnonzero(~self.hold(x))
            before = points = x[rows]
            for weights, lower, upper in zip(self.weights, self.lower + margins, self.upper - margins, strict=True):
                sums = points @ weights
                gap = (sums.clip(lower, upper) - sums)[:, None]
                room = np.where(gap * weights > 0, points < self._high, points > self._low)
                direction = weights * self._width**2 * (movable & room)
                step = gap / np.maximum(direction @ weights, _ROUNDING)[:, None]
                points = (points + step * direction).clip(self._low, self._high)
            if np.array_equal(points, before):
                break
            x[rows] = points
        return x

    def nearest(self, x: np.ndarray, target: np.ndarray, moves: Sequence[Move]) -> np.ndarray:
        """`(D,)` x after the moves that meet the constraints and end nearest to `target`; x if there are none."""
        if not (moves := [move for move in moves if self.weights[:, move.column].any()]):
            return x
        column, step, most, whole, exclusive = map(np.array, zip(*moves, strict=True))
        gap, sums = (x - target)[column], self.weights @ x
        found = milp(
            np.maximum(abs(gap + step) - abs(gap), _LEAST_COST * abs(step)) / self._width[column],
            integrality=whole,
            bounds=Bounds(0, most),
            constraints=[
                LinearConstraint(self.weights[:, column] * step, self.lower - sums, self.upper - sums),
                LinearConstraint((column == np.arange(len(x))[:, None]) & exclusive, 0, 1),
            ],
            options={"node_limit": _MOST_NODES},
        )
        if found.x is None:
            return x
        return x + np.bincount(column, np.where(whole, found.x.round(), found.x) * step, len(x))

    def walk(self, x: np.ndarray, movable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Spread points that meet the constraints evenly over the region, by hit-and-run steps.

        A direction trades one input against another, so that points can leave a corner of the region.
        """
        used = np.flatnonzero(movable & self.weights.any(0))
        if not len(used):
            return x
        equal, identity = self.lower == self.upper, np.eye(x.shape[1])[used]
        basis = null_space((self.weights * self._width)[equal][:, used]) if equal.any() else np.eye(len(used))
        faces = np.vstack([self.weights[~equal], identity])
        lower, upper = np.r_[self.lower[~equal], self._low[used]], np.r_[self.upper[~equal], self._high[used]]
        for _ in range(_WALK_STEPS + 10 * len(used)):
            first, second = np.eye(len(used))[rng.integers(len(used), size=(2, len(x)))]
            direction = (first - second * rng.integers(2, size=(len(x), 1))) @ basis @ basis.T
            direction = (np.where(abs(direction) > _ROUNDING, direction, 0) * self._width[used]) @ identity
            slope, sums = direction @ faces.T, x @ faces.T
            moves = abs(slope) > _ROUNDING * abs(direction) @ abs(faces.T)
            ends = np.stack([lower - sums, upper - sums]) / np.where(moves, slope, 1)
            back, ahead = np.where(moves, ends.min(0), -np.inf).max(1), np.where(moves, ends.max(0), np.inf).min(1)
            back, ahead = (np.where(moves.any(1), end, 0) for end in (back, ahead))
            x = x + (back + rng.random(len(x)) * (ahead - back))[:, None] * direction
        return self.project(x.clip(self._low, self._high), movable)


def _weights(constraint: Any, names: Sequence[str]) -> dict[str, float]:
    if not isinstance(constraint, Mapping) or set(constraint) != {"weights", "range"}:
        raise SettingsError(f"Bad input constraint {constraint!r:.80}: give weights and a range, as in {_EXAMPLE}.")
    weights, found = constraint["weights"], {}
    if not isinstance(weights, Mapping) or not all(map(is_finite_number, weights.values())) or not weights:
        raise SettingsError(f"Bad weights {weights!r:.80} in an input constraint: map inputs' names to numbers.")
    for key, weight in weights.items():
        if (name := find(str(key), names, "input_constraints")) is None:
            raise SettingsError(
                f"An input constraint names {key!r}, but the numeric inputs are {listed(names)}."
                f"{did_you_mean(key, names)}"
            )
        found[name] = weight
    return found
