"""The designs that may be run: continuous, logarithmic, integer and labelled inputs, under linear constraints."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc
from torch import Tensor

from mfgp_embed.analysis.next_runs import labels
from mfgp_embed.analysis.next_runs.linear_constraints import LinearConstraints
from mfgp_embed.analysis.next_runs.ranges import Range
from mfgp_embed.errors import DataError, SettingsError, did_you_mean
from mfgp_embed.tables.names import find, listed

# Sampling draws 2 to this power of points to reject from, before it moves points into the region instead.
_TRIED_POWER = 13


class Space:
    """A design is a row x of raw numbers under `columns`. The unit cube spans the columns that are free to move.

    :param ranges: by input name.
    :param columns: the model's, if their order is given. Those of labels that are not among the choices stay at 0.
    """

    def __init__(
        self,
        ranges: Mapping[str, Range],
        input_constraints: Any = None,
        columns: Sequence[str] | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.ranges = dict(ranges)
        own = {
            name: [labels.indicator(name, label) for label in each.choices] if each.kind == "labels" else [name]
            for name, each in ranges.items()
        }
        self.columns = list(columns or itertools.chain(*own.values()))
        if len(set(self.columns)) < len(self.columns):
            raise SettingsError("An input is named like another's label, as NAME=LABEL. Rename it.")
        self._positions = {name: list(map(self.columns.index, each)) for name, each in own.items()}
        numeric = [name for name, each in ranges.items() if each.kind != "labels"]
        self.labels: dict[str, list[Any]] = {}
        ends = torch.zeros(2, len(self.columns), dtype=torch.float64, device=device)
        for name, each in ranges.items():
            ends[0, self._positions[name]], ends[1, self._positions[name]] = each.lower, each.upper
            if each.kind == "labels":
                given = {str(label): label for label in each.choices}
                known = labels.labels_among(name, [column for column in self.columns if column not in numeric])
                self.labels[name] = [given.get(label, label) for label in known]
                ends[0, self._positions[name]] = float(len(given) == 1)
        self.lower, self.upper = ends
        self.free = self.upper > self.lower
        if not self.free.any():
            raise SettingsError("Every input is held at one value, so there is nothing to choose. Widen the bounds.")
        self.logarithmic, self._integer, self.labelled = map(self._of_kind, ("log", "integer", "labels"))
        self.continuous = (self.logarithmic | self._of_kind("linear")) & self.free
        self._origin, self._end = self.warp(ends)[:, self.free]
        self.linear = LinearConstraints(input_constraints, self.columns, numeric, *ends.cpu().numpy())

    def warp(self, x: Tensor) -> Tensor:
        """Raw inputs with the logarithmic ones logged."""
        return torch.where(self.logarithmic, x.clamp_min(torch.finfo(x.dtype).tiny).log(), x)

    def to_unit(self, x: Tensor) -> Tensor:
        """`(m, free)` points of the cube from `(m, D)` raw inputs. Points beyond the bounds fall outside it."""
        return (self.warp(x)[:, self.free] - self._origin) / (self._end - self._origin)

    def to_raw(self, unit: Tensor) -> Tensor:
        """Undo `to_unit`, differentiably. Discrete inputs are not rounded."""
        x, logarithmic = self.lower.repeat(len(unit), 1), self.logarithmic[self.free]
        warped = torch.lerp(self._origin, self._end, unit)
        x[:, self.free] = torch.where(logarithmic, (warped * logarithmic).exp(), warped)
        return x

    def from_shares(self, shares: np.ndarray) -> Tensor:
        """Designs from `(m, inputs)` numbers in [0, 1). Each value of a discrete input takes an equal share."""
        x = self.lower.new_zeros(len(shares), len(self.columns))
        for (name, each), share in zip(self.ranges.items(), x.new_tensor(shares).T, strict=True):
            position = self._positions[name]
            index = (share * len(each.choices)).long().clamp_max(len(each.choices) - 1)
            if each.kind == "labels":
                x[:, position] = torch.eye(len(position)).to(x)[index]
            elif each.kind == "choices":
                x[:, position[0]] = x.new_tensor(each.choices)[index]
            elif each.kind == "log":
                x[:, position[0]] = each.lower ** (1 - share) * each.upper**share
            elif each.kind == "integer":
                x[:, position[0]] = each.lower + (share * (each.upper - each.lower + 1)).floor()
            else:
                x[:, position[0]] = each.lower + share * (each.upper - each.lower)
        return x.clamp(self.lower, self.upper)

    def snap(self, x: Tensor) -> Tensor:
        """The nearest values that each input may take."""
        x = torch.where(self._integer, x.round(), x).clamp(self.lower, self.upper)
        for name, each in self.ranges.items():
            position = self._positions[name]
            if each.kind == "labels":
                x[:, position] = torch.eye(len(position)).to(x)[x[:, position].argmax(1)]
            elif each.kind == "choices":
                values = x.new_tensor(each.choices)
                x[:, position[0]] = values[(x[:, position] - values).abs().argmin(1)]
        return x

    def settle(self, x: Tensor, rescues: int = 0) -> Tensor:
        """Designs near x, which meet the constraints if moving the continuous inputs can do that.

        :param rescues: this many of the rest have their integers moved too, which is slower.
        """
        x = self.snap(x)
        if not self.linear:
            return x
        movable, integer = self.continuous.cpu().numpy(), (self._integer & self.free).cpu().numpy()
        points = self.linear.project(x.cpu().numpy(), movable)
        for row in np.flatnonzero(~self.linear.hold(points))[:rescues]:
            points[row] = self.linear.nearest(points[row], movable, integer)
        return x.new_tensor(points)

    def holds(self, x: Tensor, ignored: Tensor | None = None) -> Tensor:
        """`(m,)` whether raw inputs are designs of this space, but for the `(D,)` columns that are `ignored`."""
        same = self.snap(x) == x
        allowed = torch.as_tensor(self.linear.hold(x.cpu().numpy()), device=x.device)
        return (same if ignored is None else same | ignored).all(1) & allowed

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        """Up to `count` designs, spread evenly. Any first part of them is spread evenly too."""
        if not self.linear:
            return self.from_shares(rng.random((count, len(self.ranges))))
        power = max(_TRIED_POWER, math.ceil(math.log2(count)))
        tried = self.from_shares(qmc.Sobol(len(self.ranges), rng=rng).random_base2(power))
        allowed = self.holds(tried)
        x = tried[allowed][:count]
        if missing := count - len(x):
            moved = self.settle(tried[~allowed][:missing], missing).cpu().numpy()
            moved = self.linear.walk(moved[self.linear.hold(moved)], self.continuous.cpu().numpy(), rng)
            x = torch.cat([x, x.new_tensor(moved[self.linear.hold(moved)])])
        if not len(x):
            raise SettingsError("No design within the bounds meets the input constraints. Loosen one or the other.")
        return x

    def every_design(self, most: int) -> Tensor | None:
        """All designs, if no input is continuous and the inputs have at most `most` combinations."""
        sizes = [len(each.choices) or int(each.upper - each.lower) + 1 for each in self.ranges.values()]
        if self.continuous.any() or math.prod(sizes) > most:
            return None
        x = self.from_shares((np.array(list(itertools.product(*map(range, sizes)))) + 0.5) / sizes)
        return x[self.holds(x)]

    def neighbours(self, x: Tensor) -> Tensor:
        """The design `(D,)` x, and those in which one discrete input has another label or is one step away."""
        rows = [x]
        for name, each in self.ranges.items():
            position = self._positions[name]
            value, options = float(x[position[0]]), []
            if each.kind == "labels":
                options = np.eye(len(position)).tolist()
            elif each.kind == "integer":
                options = [[value - 1], [value + 1]]
            elif each.kind == "choices":
                index = int(np.searchsorted(each.choices, value))
                options = [[each.choices[max(index - 1, 0)]], [each.choices[min(index + 1, len(each.choices) - 1)]]]
            for option in options:
                rows.append(x.clone())
                rows[-1][position] = x.new_tensor(option)
        return self.snap(torch.stack(rows))

    def to_frame(self, x: Tensor) -> pd.DataFrame:
        """Designs under the inputs' names, with labels as labels and whole numbers as integers."""
        frame = pd.DataFrame(x.cpu().numpy(), columns=self.columns)
        for name, each in self.ranges.items():
            whole = each.kind == "integer" or (each.kind == "choices" and {*map(type, each.choices)} == {int})
            if whole and (frame[name] % 1 == 0).all():
                frame[name] = frame[name].astype("int64")
        return labels.decode(frame, self.labels)

    def from_frame(self, table: Any, source: str) -> Tensor:
        """`(m, D)` raw inputs from a DataFrame or an array, which errors call `source`."""
        try:
            frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
        except (TypeError, ValueError):
            raise DataError(f"{source} must be a table with one row per run.") from None
        if not len(frame):
            return self.lower.new_zeros(0, len(self.columns))
        if isinstance(frame.columns, pd.RangeIndex) and frame.shape[1] == len(self.ranges):
            frame = frame.set_axis(list(self.ranges), axis="columns")
        names = list(map(str, frame.columns))
        columns: dict[str, np.ndarray] = {}
        for name in self.ranges:
            if (own := find(name, names, source)) is None:
                hint = did_you_mean(name, set(names) - set(self.ranges)) or f" Its columns are {listed(names)}."
                raise DataError(f"{source} lacks the input {name!r}.{hint}")
            cells = frame.iloc[:, names.index(own)]
            if name in self.labels:
                columns |= labels.encode(name, self.labels[name], cells.tolist(), source)
                continue
            columns[name] = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            for row in np.flatnonzero(~np.isfinite(columns[name]))[:1]:
                raise DataError(
                    f"{source}, row {row} (counting from 0), column {own!r}: {cells.iloc[row]!s:.40} is not a "
                    "finite number."
                )
        return self.lower.new_tensor(np.column_stack([columns[column] for column in self.columns]))

    def _of_kind(self, kind: str) -> Tensor:
        mask = torch.zeros_like(self.free)
        for name, each in self.ranges.items():
            mask[self._positions[name]] = each.kind == kind
        return mask
