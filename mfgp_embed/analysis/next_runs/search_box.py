"""The bounds that next runs are sought within, as a unit cube over the inputs that are free to move."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from scipy.stats import norm, rankdata
from sklearn.covariance import ledoit_wolf
from torch import Tensor

from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.surrogate.problems import TrainingData
from mfgp_embed.tables.names import find, listed


class SearchBox:
    """The runs' own ranges, except where `bounds` gives an input a pair of ends or one value to hold."""

    def __init__(self, data: TrainingData, bounds: Mapping[str, Any] | None) -> None:
        scaling, names = data.input_scaling, data.input_names
        self._runs = data.x.unique(dim=0)
        self._varies = scaling.gain > 0
        self.lower, self.upper = scaling.lower.clone(), torch.where(self._varies, scaling.upper, scaling.lower)
        if bounds is not None and not isinstance(bounds, Mapping):
            raise SettingsError(f"bounds must map inputs' names to their ends, such as {{{names[0]!r}: (0, 1)}}.")
        for key, ends in (bounds or {}).items():
            if (name := find(str(key), names, "bounds")) is None:
                raise SettingsError(
                    f"Unknown input {key!r} in the bounds. The inputs are {listed(names)}.{did_you_mean(key, names)}"
                )
            self.lower[names.index(name)], self.upper[names.index(name)] = _ends(name, ends)
        self._free = self.upper > self.lower
        if not self._free.any():
            raise SettingsError("Every input is held at one value, so there is nothing to choose. Widen the bounds.")
        self._width = (self.upper - self.lower)[self._free]

    def to_raw(self, unit: Tensor) -> Tensor:
        """`(m, D)` raw inputs from `(m, free)` points of the cube. Its faces are the bounds exactly."""
        x = self.lower.repeat(len(unit), 1)
        x[:, self._free] = torch.lerp(self.lower[self._free], self.upper[self._free], unit)
        return x

    def to_unit(self, x: Tensor) -> Tensor:
        """Undo `to_raw`. Points beyond the bounds fall outside the cube."""
        return (x - self.lower)[:, self._free] / self._width

    def holds(self, x: Tensor) -> Tensor:
        """`(m,)` whether raw inputs are within the bounds."""
        return ((x >= self.lower) & (x <= self.upper) | ~(self._varies | self._free)).all(1)

    def like_runs(self, count: int, rng: np.random.Generator) -> Tensor:
        """`(count, free)` fresh points spread like the runs, with each input's range stretched to its bounds.

        They come from a Gaussian copula. Its correlations are shrunk, since with few runs for the inputs most are
        chance. An input that never varied is uniform.
        """
        runs, varies = self._runs[:, self._free].cpu().numpy(), self._varies[self._free].cpu().numpy()
        unit = rng.random((count, len(varies)))
        if varies.any():
            runs = runs[:, varies]
            scores = norm.ppf(rankdata(runs, axis=0) / (len(runs) + 1))
            correlation = ledoit_wolf(scores / scores.std(0))[0]
            shares = norm.cdf(rng.multivariate_normal(np.zeros(len(correlation)), correlation, count, method="eigh"))
            ordered, steps = np.sort(runs - runs.min(0), 0) / np.ptp(runs, axis=0), np.linspace(0, 1, len(runs))
            unit[:, varies] = np.transpose([np.interp(s, steps, o) for s, o in zip(shares.T, ordered.T, strict=True)])
        return self.lower.new_tensor(unit)

    def candidates(self, count: int, rng: np.random.Generator) -> Tensor:
        """`(count, free)` points to start searches from: half like the runs, and half uniform to reach any gaps."""
        uniform = self.lower.new_tensor(rng.random((count // 2, len(self._width))))
        return torch.cat([self.like_runs(count - len(uniform), rng), uniform])


def climb(score: Callable[[Tensor], Tensor], starts: Tensor, evaluations: int) -> Tensor:
    """Move each of `(m, free)` starts uphill within the unit cube. `score` gives one value per point."""

    @torch.enable_grad()
    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        unit = starts.new_tensor(flat).view_as(starts).requires_grad_()
        total = -score(unit).sum()
        return total.item(), torch.autograd.grad(total, unit)[0].nan_to_num().flatten().cpu().numpy()

    options = {"maxfun": evaluations, "maxls": 5, "ftol": 1e-5}
    found = minimize(
        loss, starts.flatten().cpu().numpy(), jac=True, method="L-BFGS-B", bounds=Bounds(0, 1), options=options
    )
    return starts.new_tensor(found.x).view_as(starts).clamp(0, 1)


def _ends(name: str, ends: Any) -> tuple[float, float]:
    ends = ends.tolist() if hasattr(ends, "tolist") else ends
    pair = ends if isinstance(ends, list | tuple) else (ends, ends)
    if len(pair) != 2 or not all(is_finite_number(end) for end in pair) or not math.isfinite(pair[1] - pair[0]):
        raise SettingsError(
            f"Bad bounds {ends!r:.60} for {name!r}: give two finite numbers, the lower first, or one to hold it at."
        )
    if pair[0] > pair[1]:
        raise SettingsError(
            f"The bounds of {name!r} are reversed: {pair[0]:g} is above {pair[1]:g}. Put the lower first."
        )
    return float(pair[0]), float(pair[1])


def is_finite_number(value: Any) -> bool:
    """Whether `value` is a finite number, and not a switch or text."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
