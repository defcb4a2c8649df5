"""The result of fitting, which analyses, next runs, exports and reports take."""

import copy
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Union

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.data import arrays
from mfgp_embed.data.levels import index_levels
from mfgp_embed.data.names import chosen, listed
from mfgp_embed.data.table import as_table
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.inference.intervals import chain_interval
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.further_runs import by_group, extended
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.own_parts import OwnParts
from mfgp_embed.surrogate.region import Region
from mfgp_embed.surrogate.training_data import TrainingData, to_tensor

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

# An output is predicted at this many points at a time, and at no more than this many values of its columns.
_MOST_POINTS, _MOST_VALUES = 20_000, 2**20


@dataclass(frozen=True, eq=False)
class Fit:
    """The runs, the settings and every output's posterior. A fitted `MultiFidelityGP` holds one as `fit_`.

    Its methods take inputs `x` as `points` returns them, and a `level` as `level` returns it.

    :param outputs: the scalar outputs.
    :param own: the user's own kernels and terms.
    :param further: runs that are too many to join `data` and the outputs. The predictions below take them in by
        groups. An estimator's `fit_` has none.
    """

    settings: ModelSettings
    data: TrainingData
    outputs: list[FittedOutput]
    own: OwnParts
    fidelity_order: list[Any] | None = None
    curves: Sequence[FittedCurve] = ()
    further: TrainingData | None = None

    @property
    def described(self) -> list[FittedOutput]:
        """What the summary has an entry for: the scalar outputs, and then each curve as a whole."""
        return [*self.outputs, *(curve.overall for curve in self.curves)]

    @property
    def sampled(self) -> dict[str, FittedOutput]:
        """All that has draws of its own, by name: the scalar outputs, and the curves' groups."""
        return {each.name: each for each in (*self.outputs, *(group for own in self.curves for group in own.groups))}

    @property
    def by_name(self) -> dict[str, FittedOutput | FittedCurve]:
        """The scalar outputs, and then the curves."""
        return {each.name: each for each in self.outputs} | {each.name: each for each in self.curves}

    @property
    def columns(self) -> dict[str, list[int]]:
        """The columns of y of each scalar output, and then of each curve."""
        return {self.data.output_names[column]: [column] for column in self.data.scalars} | self.data.curves

    @cached_property
    def region(self) -> Region:
        """Where the runs lie."""
        return Region(self.data)

    @property
    def top(self) -> int:
        """The index of the most expensive level."""
        return len(self.data.labels) - 1

    def level(self, level: int | None) -> int:
        """A user's index of a level, checked. `None` is the top one."""
        if level is None:
            return self.top
        if isinstance(level, bool) or not isinstance(level, numbers.Integral) or not 0 <= level <= self.top:
            raise SettingsError(
                f"Unknown level {level!r}: it must be an index from 0, the cheapest, to {self.top}. "
                f"These stand for the labels {listed(self.data.labels)}."
            )
        return int(level)

    def output(self, output: str | int | None = None, or_curve: bool = False) -> FittedOutput:
        """A scalar output by its name or column. `None` will do where there is only one.

        :param or_curve: a curve's pattern gives what describes that whole curve.
        """
        patterns = list(self.data.curves)
        if output in patterns or (not self.outputs and output in (None, 0)):
            name = chosen(patterns, output, "curve")
        else:
            name = chosen(self.data.output_names, output, "output")
        for curve in self.curves:
            if name in curve.columns or (name == curve.name and not or_curve):
                raise SettingsError(f"This needs a scalar output, and {curve.name!r} is a curve.")
        return next(each for each in self.described if each.name == name)

    def points(self, X: Any, level: int | None = None) -> Tensor:
        """A user's `(m, D)` inputs, checked, with their labels coded. They may lack what the level does.

        Points that are unlike the runs draw an `ExtrapolationWarning`.
        """
        index = self.level(level)
        x = self.coded(X, index)
        self.region.warn_if_unlike(x.cpu().numpy(), index)
        return x

    def coded(self, X: Any, level: int | np.ndarray | None) -> Tensor:
        """The same, without that warning. `level` is as for `Schema.read`."""
        data, values = self.data, arrays.read_points(X, self.data.schema, self.data.named, level)
        return data.with_fillers(to_tensor(np.where(np.isnan(values), data.x[0].cpu().numpy(), values), data.x.device))

    def held_out(self, X: Any, y: Any, fidelity: Any, any_names: bool = False) -> TrainingData:
        """A user's runs to score the top level on. Those of cheaper levels keep their rows, but lose their outputs.

        :param any_names: take the columns of y in order if their names are not the model's.
        """
        fidelity = self.data.labels[-1] if fidelity is None else fidelity
        runs = self._runs(X, y, fidelity, self.data.schema.scalars, any_names)
        top = runs.levels == self.top
        for name in (name for name, columns in self.columns.items() if runs.y[top][:, columns].isnan().all()):
            raise DataError(f"y has no value of {name!r} at the top level, so there is nothing to score.")
        self.region.warn_if_unlike(runs.x[top].cpu().numpy(), self.top)
        return replace(runs, y=runs.y.where(top[:, None], torch.nan), levels=torch.full_like(runs.levels, self.top))

    def later_runs(self, X: Any, y: Any, fidelity: Any, y_se: Any = None) -> TrainingData:
        """A user's runs at any levels, with any of the outputs."""
        data = self.data
        if fidelity is None and self.top:
            raise DataError(f"Give the runs' fidelity: one of the levels {listed(data.labels)}, or one for each run.")
        arrays.warn_if_misaligned(X=X, y=y, fidelity=fidelity, y_se=y_se)
        runs = self._runs(X, y, data.labels[0] if fidelity is None else fidelity)
        for column, (name, labels) in zip(data.labelled, data.categories.items(), strict=True):
            if ((runs.x[:, column] == len(labels)) & data.has[runs.levels, column]).any():
                raise DataError(f"A run has a label of {name!r} that the fit has not seen. Fit again to add a label.")
        return replace(runs, y_se=self.standard_errors(y_se, len(runs.x)))

    def standard_errors(self, y_se: Any, rows: int) -> Tensor | None:
        """A user's standard errors of so many new runs, checked."""
        names, device = self.data.output_names, self.data.x.device
        return None if y_se is None else to_tensor(arrays.read_standard_errors(y_se, rows, names), device)

    def _runs(self, X: Any, y: Any, fidelity: Any, needed: Sequence[str] = (), any_names: bool = False) -> TrainingData:
        data, rows = self.data, len(as_table(X, "X"))
        labels = arrays.read_labels([fidelity] * rows if np.isscalar(fidelity) else fidelity, rows)
        x = self.coded(X, levels := index_levels(labels, data.labels))
        y = to_tensor(arrays.read_later_outputs(y, rows, data.output_names, needed, any_names), x.device)
        return replace(data, x=x, y=y, levels=data.levels.new_tensor(levels), y_se=None, gradients=None)

    def mean(self, x: Tensor, level: int, noise: bool = False, se: Tensor | None = None) -> np.ndarray:
        """The mean, shaped as y is. With `noise` it is that of new runs, whose standard errors `se` may be given."""
        return self.by_output(lambda output, rows, own: output.mean(rows, level, noise, own).flatten(), x, se)

    def mean_gradient(self, x: Tensor, level: int) -> np.ndarray:
        """The gradient of the mean, with a last axis of inputs. Labels and absent inputs have 0."""
        masked = self.data.without_absent
        return self.by_output(lambda output, rows, _: masked(output.mean_gradient(rows, level), rows).flatten(0, -2), x)

    def moments(self, x: Tensor, level: int, noise: bool = False, se: Tensor | None = None) -> np.ndarray:
        """The mean and the standard deviation, along a first axis."""
        return np.moveaxis(self.mixed(lambda m: torch.stack([m.mean, m.sd], -1), x, level, noise, se), -1, 0)

    def mixed(
        self, answer: Callable[[Mixture], Tensor], x: Tensor, level: int, noise: bool = False, se: Tensor | None = None
    ) -> np.ndarray:
        """Something of each output's predictive distribution, such as its quantiles."""
        return self.by_output(lambda output, rows, own: answer(output.mixture(rows, level, noise, own)), x, se)

    @torch.inference_mode(False)
    def by_output(
        self, answer: Callable[..., Tensor], x: Tensor, se: Tensor | None = None, joint: bool = False
    ) -> np.ndarray:
        """`answer(output, points, their standard errors)` of every output, shaped and ordered as y is.

        Its first axis runs over the output's columns at each point in turn. Unless `joint`, the points go in parts.
        """
        groups, answers = by_group(self.data, self.further, x), []
        for output, columns in zip(self.by_name.values(), self.columns.values(), strict=True):
            size, found = len(x) + 1 if joint else min(_MOST_VALUES // len(columns) + 1, _MOST_POINTS), []
            for group, runs in groups:
                knowing = extended(output, self.data, runs)
                for rows in group.split(size):
                    found.append(answer(knowing, x[rows], None if se is None else se[:, columns][rows].squeeze(1)))
            answers.append(torch.cat(found).unflatten(0, (len(x), len(columns))))
        return self.in_order(answers)[torch.cat([group for group, _ in groups]).argsort()].cpu().numpy()

    def in_order(self, answers: list[Tensor]) -> Tensor:
        """The `(m, columns, ...)` answers of the scalar outputs and then of the curves, shaped and ordered as y is."""
        joined, columns = torch.cat(answers, 1), [column for own in self.columns.values() for column in own]
        ordered = joined.index_select(1, torch.tensor(columns, device=joined.device).argsort())
        return ordered[:, 0] if self.data.flat else ordered

    @torch.inference_mode(False)
    def summary(self) -> dict[str, Any]:
        """A new dictionary for JSON, in the user's units, with an entry for each scalar output and each curve."""
        outputs, data = {}, self.data if self.further is None else self.data.joined(self.further)
        for output, columns in zip(self.described, self.columns.values(), strict=True):
            levels = data.levels[data.y[:, columns].isfinite().any(1)]
            chains, draws = output.draws.vectors.shape[:2]
            outputs[output.name] = {
                "dim": output.dim,
                "runs": levels.bincount(minlength=self.top + 1).tolist(),
                "rho": output.rho_draws.mean((0, 1)).tolist(),
                "rho_interval": output.rho_interval,
                "noise_sd": output.noise_sd_draws.mean((0, 1)).tolist(),
                "noise_sd_interval": chain_interval(output.noise_sd_draws.cpu().numpy()).clip(min=0).T.tolist(),
                "direction_shares": output.subspace.shares.mean(0)[: output.dim].tolist(),
                "embedding_share": float(output.subspace.embedding_share.mean()),
                "chains": chains,
                "draws": draws,
                **output.notes,
            }
        return copy.deepcopy({"method": self.settings.method, "levels": data.labels, "outputs": outputs})

    def thinned(self, most: int) -> "Fit":
        """The fit with at most this many draws of each output, for predictions at less cost."""
        outputs, curves = [each.thinned(most) for each in self.outputs], [each.thinned(most) for each in self.curves]
        return replace(self, outputs=outputs, curves=curves)


Fitted = Union[Fit, "MultiFidelityGP"]
"""What the public analyses and plots take."""


def fit_of(model: Fitted, whole: bool = True) -> Fit:
    """The fit of a fitted estimator, or the fit itself. Unless `whole`, it may have `further` runs."""
    return model if isinstance(model, Fit) else model.fit_ if whole else model.grouped_fit_
