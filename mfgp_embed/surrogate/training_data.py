"""The runs as the user gave them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.data.blanks import Condition
from mfgp_embed.data.categories import with_codes
from mfgp_embed.data.levels import Label
from mfgp_embed.data.runs import CheckedRuns
from mfgp_embed.data.schema import Schema
from mfgp_embed.gp.runs import Runs, root_mean_squares
from mfgp_embed.surrogate.scaling import InputScaling

# Runs at the same inputs are put in order by this many outputs. A field has thousands.
_ORDERING_OUTPUTS = 50
_BY_RUN = ["x", "y", "levels", "y_se", "gradients"]


@torch.inference_mode(False)
def to_tensor(array: Any, device: torch.device) -> Tensor:
    """A copy that can take part in autograd, whatever mode the caller is in."""
    return torch.tensor(np.ascontiguousarray(array), device=device)


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The runs in the user's units and order.

    :param named: whether the inputs' names are the user's own.
    :param flat: whether y came as `(n,)`.
    :param categories: each labelled input's labels. `x` holds their positions, and any other number is unknown.
    :param curves: each curve's columns of `y`, by its pattern.
    :param conditions: when each conditional input is absent. `x` then holds its filler.
    :param units: those that the tables stated beside the names of inputs and outputs.
    """

    x: Tensor  # (n, D), with a filler where a level lacks an input
    y: Tensor  # (n, m), NaN where a run failed
    levels: Tensor  # (n,) indices into `labels`
    input_names: list[str]
    output_names: list[str]
    labels: list[Label]
    named: bool
    flat: bool
    categories: dict[str, list[str]] = field(default_factory=dict)
    curves: dict[str, list[int]] = field(default_factory=dict)
    lacks: Tensor | None = None  # (L, D)
    y_se: Tensor | None = None  # (n, m), NaN where unknown
    gradients: Tensor | None = None  # (n, scalars, D), NaN where unknown
    conditions: dict[str, Condition] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, runs: CheckedRuns, device: torch.device) -> "TrainingData":
        """Checked runs as tensors."""
        schema, inputs = runs.schema, with_codes(runs.inputs, runs.schema.categories)
        fillers = inputs.quantile(0.5, interpolation="lower").to_dict() if schema.lacking else {}
        fillers |= {name: condition["filler"] for name, condition in schema.conditions.items()}
        lacks = [inputs.columns.isin(schema.lacked(level)) for level in range(len(runs.levels))]
        arrays = {"x": inputs.fillna(fillers), "y": runs.outputs, "levels": runs.index, "y_se": runs.y_se}
        arrays |= {"lacks": lacks if schema.lacking else None, "gradients": runs.gradients}
        tensors: dict[str, Any] = {key: to_tensor(each, device) for key, each in arrays.items() if each is not None}
        return cls(
            input_names=list(inputs),
            output_names=list(runs.outputs),
            labels=runs.levels,
            named=runs.named,
            flat=runs.flat,
            categories={name: list(own) for name, own in schema.categories.items()},
            curves={name: runs.outputs.columns.get_indexer(own).tolist() for name, own in schema.curves.items()},
            conditions=dict(schema.conditions),
            units=dict(schema.units),
            **tensors,
        )

    @cached_property
    def schema(self) -> Schema:
        """The columns, by which later tables are read."""
        lacks = [] if self.lacks is None else self.lacks.tolist()
        lacking = {level: list(compress(self.input_names, own)) for level, own in enumerate(lacks)}
        curves = {name: [self.output_names[k] for k in own] for name, own in self.curves.items()}
        kinds = self.categories, lacking, curves, self.conditions, self.units
        return Schema(self.input_names, self.output_names, self.labels, *kinds)

    @property
    def has(self) -> Tensor:
        """`(L, D)` whether a level has an input."""
        everything = self.x.new_ones(len(self.labels), self.x.shape[1], dtype=torch.bool)
        return everything if self.lacks is None else ~self.lacks

    def absent(self, x: Tensor) -> Tensor:
        """The `(..., D)` mask of the conditional inputs that the points `x` do not have."""
        mask = torch.zeros_like(x, dtype=torch.bool)
        for column, own in self.schema.absent(x).items():  # not in place, which the ONNX export could not record
            mask = mask | (own.unsqueeze(-1) & (torch.arange(x.shape[-1], device=x.device) == column))
        return mask

    def with_fillers(self, x: Tensor) -> Tensor:
        """The points with each conditional input that they do not have at its filler, as the runs are."""
        if not self.conditions:
            return x
        fillers = [self.conditions[name]["filler"] if name in self.conditions else 0.0 for name in self.input_names]
        return torch.where(self.absent(x), self.x.new_tensor(fillers), x)

    def without_absent(self, gradients: Tensor, x: Tensor) -> Tensor:
        """`(m, ..., D)` gradients at `(m, D)` points, with 0 for each conditional input that a point does not have."""
        return gradients.masked_fill(self.absent(x).view(len(x), *[1] * (gradients.ndim - 2), x.shape[1]), 0.0)

    def __getitem__(self, rows: Tensor) -> "TrainingData":
        """The runs at a mask or at indices."""
        return replace(self, **self._present(_BY_RUN, rows))

    def joined(self, other: "TrainingData") -> "TrainingData":
        """These runs, and then others that have the same columns."""
        first, second = (each._present(_BY_RUN, slice(None)) for each in (self, other))
        tensors: dict[str, Any] = {}
        for name, like in (first | second).items():
            pairs = (first, len(self.x)), (second, len(other.x))
            parts = [own[name] if name in own else like.new_full((n, *like.shape[1:]), torch.nan) for own, n in pairs]
            tensors[name] = torch.cat(parts)
        return replace(self, **tensors)

    def with_outputs(self, columns: Sequence[int]) -> "TrainingData":
        """The runs with only these columns of `y`. They must hold all of a curve's or none."""
        place = {column: k for k, column in enumerate(columns)}
        curves = {name: [place[k] for k in own] for name, own in self.curves.items() if place.keys() >= set(own)}
        tensors = self._present(["y", "y_se"], (slice(None), list(columns)))
        scalars = {column: k for k, column in enumerate(self.scalars)}
        tensors |= self._present(["gradients"], (slice(None), [scalars[k] for k in columns if k in scalars]))
        return replace(self, output_names=[self.output_names[k] for k in columns], curves=curves, **tensors)

    def _present(self, names: list[str], index: Any) -> dict[str, Any]:
        return {name: getattr(self, name)[index] for name in names if getattr(self, name) is not None}

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The fields that are tensors, and the others, which JSON can hold."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        tensors = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        return tensors, {name: value for name, value in values.items() if name not in tensors and value is not None}

    @property
    def scalars(self) -> list[int]:
        """The columns of `y` that belong to no curve."""
        in_curves = {column for own in self.curves.values() for column in own}
        return [column for column in range(len(self.output_names)) if column not in in_curves]

    @property
    def labelled(self) -> list[int]:
        """The labelled inputs' columns."""
        return [self.input_names.index(name) for name in self.categories]

    def known_values(self) -> list[Tensor]:
        """Each input's values in the runs that have it, in an order that does not depend on that of the rows."""
        x = self.x[self._order]
        if self.lacks is None:
            return list(x.unbind(1))
        known = ~self.lacks[self.levels[self._order]]
        return [values[own] if own.any() else values for values, own in zip(x.T, known.T, strict=True)]

    @cached_property
    def input_scaling(self) -> InputScaling:
        """One for all outputs, since they may share a projection."""
        if self.lacks is None:
            return InputScaling.of(self.x[self._order])
        columns = [InputScaling.of(values[:, None]) for values in self.known_values()]
        return InputScaling(*map(torch.cat, zip(*columns, strict=True)))

    @cached_property
    def _order(self) -> Tensor:
        """The rows by level and then by value, so that shuffling a table changes nothing."""
        keys = torch.cat([self.levels[:, None], self.x, self.y[:, :_ORDERING_OUTPUTS].nan_to_num()], 1)
        return keys.unique(dim=0, return_inverse=True)[1].argsort(stable=True)

    def rows_of(self, columns: int | list[int]) -> Tensor:
        """The rows that have this column of `y`, or any of these, in the order of an output's runs."""
        return self._order[self.y[:, columns].isfinite().reshape(len(self.y), -1).any(1)[self._order]]

    def rows_with_any(self) -> Tensor:
        """The rows that have any output, in the same order."""
        return self._order[self.y[self._order].isfinite().any(1)]

    def rows_in(self, name: str, runs: Runs) -> Tensor:
        """The rows that the runs of a fitted output or curve came from. A fit leaves out whole levels only."""
        rows = self.rows_of(self.curves.get(name) or self.output_names.index(name))
        return rows[torch.isin(self.levels[rows], runs.levels)]

    def runs(self, output: int, rows: Tensor) -> Runs:
        """This output's runs in some of those rows. An unknown standard error is taken as typical of its level."""
        levels, se = self.levels[rows], None
        if self.y_se is not None and (given := self.y_se[rows, output]).isfinite().any():
            se = given.where(given.isfinite(), root_mean_squares(given, levels, len(self.labels))[levels])
        return Runs(self.x[rows], self.y[rows, output], levels, se=se)
