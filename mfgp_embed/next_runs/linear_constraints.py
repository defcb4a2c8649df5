"""Limits on weighted sums of the raw inputs: testing points, and moving them into and within the region allowed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, milp

from mfgp_embed.data.notation import is_finite_number
from mfgp_embed.errors import SettingsError
from mfgp_embed.next_runs.ranges import Range, known_name, read_limits
from mfgp_embed.settings import as_list

# As shares of how far a sum can vary: what rounding may add to it, in arithmetic and in a user's table, and how far
# inside a limit a projection aims.
_ROUNDING, _USERS_ROUNDING, _MARGIN = 1e-11, 2e-3, 1e-9
_MOST_PROJECTIONS, _WALK_STEPS, _MOST_NODES = 200, 200, 10_000
# A move that leaves a point as near to its target as before still costs this share of its length.
_LEAST_COST = 0.01
_EXAMPLE = "{weights: {span: 1, ribs: -2}, range: [null, 4]}"


class LinearConstraints:
    """`lower <= weights @ x <= upper` within the box from `low` to `high`, with each row scaled to that box.

    :param given: mappings with the keys `weights` and `range`.
    :param ranges: of x's columns, by name.
    """

    def __init__(self, given: Any, ranges: Mapping[str, Range], low: np.ndarray, high: np.ndarray) -> None:
        rows = [_read(constraint, row, ranges) for row, constraint in enumerate(as_list(given))]
        weights = np.array([own for own, _ in rows], float).reshape(-1, len(ranges))
        limits, self._ranges = np.reshape([ends for _, ends in rows], (-1, 2)), list(ranges.values())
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

    def nearest(self, x: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The design `(D,)` x after the moves that meet the constraints and end nearest to `target`; x if none do."""
        moves = []  # each has a column, a step, and the most times that it can be taken
        for index in np.flatnonzero(self.weights.any(0) & (self._width > 0)):
            each, value = self._ranges[index], x[index]
            if each.kind == "choices":
                moves += [(index, choice - value, 1.0) for choice in each.choices if choice != value]
            else:
                size = 1 if each.kind == "integer" else self._width[index]
                moves += [(index, size, (each.upper - value) / size), (index, -size, (value - each.lower) / size)]
        if not moves:
            return x
        column, step, most = map(np.array, zip(*moves, strict=True))
        kind = np.array([each.kind for each in self._ranges])[column]
        whole, exclusive = np.isin(kind, ("integer", "choices")), kind == "choices"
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


def _read(constraint: Any, row: int, ranges: Mapping[str, Range]) -> tuple[list[float], tuple[float, float]]:
    """A weight for every input, and the limits."""
    if not isinstance(constraint, Mapping) or set(constraint) != {"weights", "range"}:
        raise SettingsError(f"Bad input constraint {constraint!r:.80}: give weights and a range, as in {_EXAMPLE}.")
    given, numeric = constraint["weights"], [name for name, each in ranges.items() if each.kind != "labels"]
    if not isinstance(given, Mapping) or not all(map(is_finite_number, given.values())) or not given:
        raise SettingsError(f"Bad weights {given!r:.80} in an input constraint: map inputs' names to numbers.")
    weights = {known_name(str(key), numeric, "numeric input"): weight for key, weight in given.items()}
    return [weights.get(name, 0) for name in ranges], read_limits(f"input constraint {row + 1}", constraint["range"])
