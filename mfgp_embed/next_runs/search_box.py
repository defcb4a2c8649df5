"""The space that a fitted model's next runs are sought in, and points in it that are spread like its runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.stats import norm, rankdata
from sklearn.covariance import ledoit_wolf
from sklearn.preprocessing import minmax_scale
from torch import Tensor

from mfgp_embed.data.blanks import Condition
from mfgp_embed.errors import SettingsError
from mfgp_embed.next_runs.ranges import Range, by_name, read_range
from mfgp_embed.next_runs.space import Space


class SearchBox(Space):
    """The ranges and labels of the `(n, D)` raw `runs`, except where `bounds` gives an input others."""

    def __init__(
        self,
        names: list[str],
        runs: Tensor,
        bounds: Any = None,
        input_constraints: Any = None,
        labels: dict[str, list[Any]] | None = None,
        conditions: Mapping[str, Condition] | None = None,
    ) -> None:
        self._runs, labels = runs.unique(dim=0), labels or {}
        lower, upper = runs.amin(0), runs.amax(0)
        self.varies = upper - lower > 8 * torch.finfo(runs.dtype).eps * upper.abs()  # by more than rounding
        ends = zip(lower.tolist(), torch.where(self.varies, upper, lower).tolist(), strict=True)
        ranges = {name: Range(*pair) for name, pair in zip(names, ends, strict=True)}
        for name, known in labels.items():
            codes = runs[:, names.index(name)].unique().long().tolist()
            ranges[name] = read_range(name, [known[code] for code in codes], True)
        for name, given in by_name(bounds, "bounds", names, "input").items():
            ranges[name] = read_range(name, given, name in labels)
            if ranges[name].kind == "labels" and name not in labels:
                raise SettingsError(f"The model knows {name!r} as a number, so its choices must be numbers.")
        super().__init__(ranges, input_constraints, labels, runs.device, conditions)
        warped = self.warp(torch.cat([runs, self.lower[None], self.upper[None]]))
        self._least, width = warped.amin(0), warped.amax(0) - warped.amin(0)
        self._width = torch.where(self.varies | self.free, width, torch.inf)
        self._codes = {names.index(name): torch.arange(len(own)).to(runs) for name, own in self.labels.items()}

    def coordinates(self, x: Tensor) -> Tensor:
        """`(m, F)` for distances: numbers over the range of the runs and bounds, and an indicator per label."""
        numbers = ((self.warp(x) - self._least) / self._width)[:, ~self.labelled]
        return torch.cat([numbers, *(x[:, column, None].round() == own for column, own in self._codes.items())], 1)

    def holds_runs(self, x: Tensor) -> Tensor:
        """`(m,)` whether runs are within the bounds. An input that neither varied nor may vary does not count."""
        return self.holds(x, ~(self.varies | self.free), rounded=True)

    def like_runs(self, count: int, rng: np.random.Generator) -> Tensor:
        """Up to `count` fresh designs spread like the runs, with each input's range stretched to its bounds.

        They come from a Gaussian copula. Its correlations are shrunk, since with few runs for the inputs most are
        chance. An input that never varied is uniform, and so is a discrete one.
        """
        x = self.from_shares(rng.random((count, len(self.ranges))))
        unit, runs = self.to_unit(x).cpu().numpy(), self.to_unit(self._runs).cpu().numpy()
        varies = (self.varies & self.continuous)[self.free].cpu().numpy() & (np.ptp(runs, axis=0) > 0)
        if varies.any():
            runs = runs[:, varies]
            scores = norm.ppf(rankdata(runs, axis=0) / (len(runs) + 1))
            correlation = ledoit_wolf(scores / scores.std(0))[0]
            shares = norm.cdf(rng.multivariate_normal(np.zeros(len(correlation)), correlation, count, method="eigh"))
            unit[:, varies] = np.transpose(list(map(np.quantile, minmax_scale(runs).T, shares.T)))
        x = self.snap(self.to_raw(x.new_tensor(unit)))
        x = x[self.holds(x)]
        return x if len(x) == count else torch.cat([x, self.sample(count - len(x), rng)])
