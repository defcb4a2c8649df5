"""The designs that may be run: continuous, logarithmic, integer and labelled inputs, under linear constraints."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc
from torch import Tensor

from mfgp_embed.data.blanks import Condition
from mfgp_embed.data.categories import encode, label_key, with_codes
from mfgp_embed.data.names import listed
from mfgp_embed.data.schema import Schema
from mfgp_embed.errors import DataError, SettingsError, did_you_mean
from mfgp_embed.next_runs.linear_constraints import LinearConstraints
from mfgp_embed.next_runs.ranges import Range

# Sampling draws 2 to this power of points to reject from, before it moves points into the region instead.
_TRIED_POWER = 13
# Rounding takes many points out of the region, so with discrete inputs this many times as many are walked.
_SPARE = 4


class Space:
    """A design is a row x of raw numbers under `columns`. The unit cube spans the columns that are free to move.

    A labelled input holds its label's index in `labels`.

    :param ranges: by input name.
    :param labels: those of a model, which come before any other choice.
    :param conditions: when each conditional input is absent. A design then holds its filler.
    :ivar numeric: which of the cube's columns are not labelled. The other masks are of all the columns.
    """

    def __init__(
        self,
        ranges: Mapping[str, Range],
        input_constraints: Any = None,
        labels: Mapping[str, Sequence[Any]] | None = None,
        device: torch.device | None = None,
        conditions: Mapping[str, Condition] | None = None,
    ) -> None:
        self.ranges, self.columns, self.conditions = dict(ranges), list(ranges), dict(conditions or {})
        self._input_constraints, self._choices, self.labels = input_constraints, dict[int, Tensor](), {}
        ends = torch.tensor([each[:2] for each in ranges.values()], dtype=torch.float64, device=device).T.contiguous()
        for column, (name, (_, _, kind, choices)) in enumerate(ranges.items()):
            if kind == "labels":
                self.labels[name] = merge_labels((labels or {}).get(name, ()), choices)
                choices = tuple(sorted(encode(choices, self.labels[name])))
            if choices:
                self._choices[column], ends[:, column] = ends.new_tensor(choices), ends.new_tensor(choices)[[0, -1]]
        self.schema = Schema(self.columns, [], [0], self.labels, conditions=self.conditions)
        self.lower, self.upper = ends
        self.free = self.upper > self.lower
        if not self.free.any():
            raise SettingsError("Every input is held at one value, so there is nothing to choose. Widen the bounds.")
        kinds = [[each.kind == kind for each in ranges.values()] for kind in ("linear", "log", "integer", "labels")]
        even, self.logarithmic, self._integer, self.labelled = self.free.new_tensor(kinds)
        self.continuous, self.numeric = (self.logarithmic | even) & self.free, ~self.labelled[self.free]
        self._origin, self._end = self.warp(ends)[:, self.free]
        self.linear = LinearConstraints(input_constraints, ranges, *ends.cpu().numpy())
        for name in (name for name in self.conditions if self.linear.weights[:, self.columns.index(name)].any()):
            raise SettingsError(f"An input constraint names {name!r}, which some designs do not have.")

    def holding(self, names: Sequence[str]) -> "Space":
        """The same space with some inputs held at 0."""
        ranges = self.ranges | dict.fromkeys(names, Range(0.0, 0.0))
        return Space(ranges, self._input_constraints, self.labels, self.lower.device, self.conditions)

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
        return self._with_fillers(x)

    def _with_fillers(self, x: Tensor) -> Tensor:
        for column, absent in self.schema.absent(x.round().where(self.labelled, x)).items():
            x[absent, column] = self.conditions[self.columns[column]]["filler"]
        return x

    def from_shares(self, shares: np.ndarray) -> Tensor:
        """Designs from `(m, inputs)` numbers in [0, 1). Each value of a discrete input takes an equal share."""
        own, lower, upper = self.lower.new_tensor(shares), self.lower, self.upper + self._integer
        x = torch.where(self.logarithmic, lower ** (1 - own) * upper**own, lower + own * (upper - lower))
        for column, choices in self._choices.items():
            x[:, column] = choices[(own[:, column] * len(choices)).long().clamp_max(len(choices) - 1)]
        return self.snap(x.floor().where(self._integer, x))

    def jittered(self, x: Tensor, sd: Any, rng: np.random.Generator) -> Tensor:
        """Points within the bounds, a normal step from the designs x in each number of the unit cube."""
        unit = self.to_unit(x).clamp(0, 1)
        return self.to_raw((unit + x.new_tensor(sd * rng.normal(size=unit.shape)) * self.numeric).clamp(0, 1))

    def snap(self, x: Tensor) -> Tensor:
        """The nearest values that each input may take."""
        x = torch.where(self._integer, x.round(), x).clamp(self.lower, self.upper)
        for column, choices in self._choices.items():
            x[:, column] = choices[(x[:, column, None] - choices).abs().argmin(1)]
        return self._with_fillers(x)

    def settle(self, x: Tensor, rescues: int = 0) -> Tensor:
        """Designs near x, which meet the constraints if moving the continuous inputs can do that.

        :param rescues: this many of the rest have their integers and choices moved too, which is slower.
        """
        if not self.linear:
            return self.snap(x)
        movable, targets = self.continuous.cpu().numpy(), x.cpu().numpy()
        points = self.linear.project(self.snap(x).cpu().numpy(), movable)
        if len(rows := np.flatnonzero(~self.linear.hold(points))[:rescues]):
            moved = np.array([self.linear.nearest(points[row], targets[row]) for row in rows])
            points[rows] = self.linear.project(self.snap(x.new_tensor(moved)).cpu().numpy(), movable)
        return x.new_tensor(points)

    def holds(self, x: Tensor, ignored: Tensor | None = None, rounded: bool = False) -> Tensor:
        """`(m,)` whether raw inputs are designs of this space, but for the `(D,)` columns that are `ignored`.

        :param rounded: allow for inputs that were rounded, and so miss an equality.
        """
        same = self.snap(x) == x
        allowed = torch.as_tensor(self.linear.hold(x.cpu().numpy(), rounded), device=x.device)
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
            # The walk takes discrete inputs as continuous. Those of its points that survive rounding come first.
            numeric, discrete = (self.free & ~self.labelled).cpu().numpy(), (self.free & ~self.continuous).any()
            outside = tried[~allowed][: missing * (_SPARE if discrete else 1)]
            starts = self.linear.project(outside.cpu().numpy(), numeric)
            walked = x.new_tensor(self.linear.walk(starts[self.linear.hold(starts)], numeric, rng))
            survives = self.holds(self.settle(walked))
            moved = self.settle(torch.cat([walked[survives], walked[~survives], tried[~allowed]])[:missing], missing)
            x = torch.cat([x, moved[self.holds(moved)]])
        if not len(x):
            raise SettingsError("No design within the bounds meets the input constraints. Loosen one or the other.")
        return x

    def every_design(self, most: int) -> Tensor | None:
        """All designs, if no input is continuous and the inputs have at most `most` combinations."""
        sizes = [len(each.choices) or int(each.upper - each.lower) + 1 for each in self.ranges.values()]
        if self.continuous.any() or math.prod(sizes) > most:
            return None
        x = self.from_shares((np.array(list(itertools.product(*map(range, sizes)))) + 0.5) / sizes).unique(dim=0)
        return x[self.holds(x)]

    def neighbours(self, x: Tensor) -> Tensor:
        """The design `(D,)` x, and those in which one discrete input has another label or is one step away."""
        rows = [x]
        for column, each in enumerate(self.ranges.values()):
            options = self._choices.get(column, x[column] + x.new_tensor([-1, 1] if each.kind == "integer" else []))
            if each.kind == "choices":
                index = torch.searchsorted(options, x[column]) + torch.tensor([-1, 1], device=x.device)
                options = options[index.clamp(0, len(options) - 1)]
            rows += [x.index_fill(0, torch.tensor(column, device=x.device), option) for option in options]
        return self.snap(torch.stack(rows))

    def to_frame(self, x: Tensor, blanks: bool = True) -> pd.DataFrame:
        """Designs under the inputs' names, with labels as labels and whole numbers as integers.

        :param blanks: leave out the conditional inputs that a design does not have.
        """
        frame = pd.DataFrame(x.cpu().numpy(), columns=self.columns)
        for name, each in self.ranges.items():
            whole = each.kind == "integer" or (each.kind == "choices" and {*map(type, each.choices)} == {int})
            if whole and (frame[name] % 1 == 0).all():
                frame[name] = frame[name].astype("int64")
            elif name in self.labels:
                frame[name] = pd.Series([self.labels[name][round(code)] for code in frame[name]], dtype=object)
        for column, absent in self.schema.absent(x).items() if blanks else ():
            frame.isetitem(column, frame.iloc[:, column].mask(absent.cpu().numpy()))
        return frame

    def from_frame(self, inputs: pd.DataFrame, source: str) -> Tensor:
        """Undo `to_frame`, for inputs as `Schema.read` gives them. An error calls them `source`."""
        for name, labels in self.labels.items():
            for cell in merge_labels(labels, inputs[name].dropna())[len(labels) :]:
                hint = did_you_mean(cell, list(map(str, labels)))
                raise DataError(f"{source}: {cell!r} is not a label of {name!r}, which has {listed(labels)}.{hint}")
        x = with_codes(inputs[self.columns], self.labels).to_numpy(float, copy=True)
        return self._with_fillers(self.lower.new_tensor(x))


def merge_labels(*lists: Iterable[Any]) -> list[Any]:
    """Each label once, in the place where it first occurs, and as it is last spelt."""
    return list({label_key(label): label for label in itertools.chain(*lists)}.values())
