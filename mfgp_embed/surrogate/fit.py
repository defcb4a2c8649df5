"""The result of fitting, which analyses, next runs, exports and reports take."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.data import arrays
from mfgp_embed.data.names import listed
from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.own_parts import OwnParts
from mfgp_embed.surrogate.region import Region
from mfgp_embed.surrogate.training_data import TrainingData, to_tensor


@dataclass(frozen=True, eq=False)
class Fit:
    """The runs, the settings and every output's posterior. A fitted `MultiFidelityGP` holds one as `fit_`.

    Its methods take inputs `x` as `points` returns them, and a `level` as `level` returns it.

    :param outputs: the scalar outputs.
    :param own: the user's own kernels and terms.
    """

    settings: ModelSettings
    data: TrainingData
    outputs: list[FittedOutput]
    own: OwnParts
    fidelity_order: list[Any] | None
    curves: Sequence[FittedCurve] = ()

    @property
    def described(self) -> list[FittedOutput]:
        """What the summary has an entry for: the scalar outputs, and then each curve as a whole."""
        return [*self.outputs, *(curve.overall for curve in self.curves)]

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

    def output(self, output: str | int | None = None) -> FittedOutput:
        """A scalar output by its name or column. `None` will do where there is only one."""
        outputs, names = {each.name: each for each in self.outputs}, self.data.output_names
        if output is None and len(names) == 1:
            output = 0
        if isinstance(output, int | np.integer) and 0 <= output < len(names):
            output = names[output]
        if isinstance(output, str) and output in outputs:
            return outputs[output]
        for curve in self.curves:
            if output == curve.name or output in curve.columns or not outputs:
                raise SettingsError(f"This needs a scalar output, and {curve.name!r} is a curve.")
        if output is None:
            raise SettingsError(f"Say which output is meant: {listed(names)}.")
        raise SettingsError(f"Unknown output {output!r}. The outputs are {listed(names)}.{did_you_mean(output, names)}")

    def points(self, X: Any, level: int | None = None, any_level: bool = False) -> Tensor:
        """A user's `(m, D)` inputs, checked, with their labels coded. They may lack what the level does.

        Points that are unlike the runs draw an `ExtrapolationWarning`.

        :param any_level: they may lack what any level does.
        """
        data, index = self.data, None if any_level else self.level(level)
        values = arrays.read_points(X, data.schema, data.named, index)
        x = data.with_fillers(to_tensor(np.where(np.isnan(values), data.x[0].cpu().numpy(), values), data.x.device))
        self.region.warn_if_unlike(x.cpu().numpy(), self.level(level))
        return x

    def mean(self, x: Tensor, level: int, noise: bool = False, se: Tensor | None = None) -> np.ndarray:
        """The mean, shaped as y is. With `noise` it is that of new runs, whose standard errors `se` may be given."""
        return self.by_output(lambda output, own: output.mean(x, level, noise, own), se)

    def mixed(
        self, answer: Callable[[Mixture], Tensor], x: Tensor, level: int, noise: bool = False, se: Tensor | None = None
    ) -> np.ndarray:
        """Something of each output's predictive distribution, such as its quantiles."""
        return self.by_output(lambda output, own: output.mixed(answer, x, level, noise, own), se)

    @torch.inference_mode(False)
    def by_output(
        self, answer: Callable[[FittedOutput | FittedCurve, Tensor | None], Tensor], se: Tensor | None = None
    ) -> np.ndarray:
        """Each output's answer, given its columns of the standard errors, in the order of the columns of y."""
        data = self.data
        answers = [
            answer(output, None if se is None else se[:, column]).unsqueeze(1)
            for output, column in zip(self.outputs, data.scalars, strict=True)
        ]
        answers += [answer(curve, None if se is None else se[:, data.curves[curve.name]]) for curve in self.curves]
        return self.in_order(answers).cpu().numpy()

    def in_order(self, answers: list[Tensor]) -> Tensor:
        """The `(m, columns, ...)` answers of the scalar outputs and then of the curves, shaped and ordered as y is."""
        joined, columns = torch.cat(answers, 1), [column for own in self.columns.values() for column in own]
        ordered = joined.index_select(1, torch.tensor(columns, device=joined.device).argsort())
        return ordered[:, 0] if self.data.flat else ordered

    def thinned(self, most: int) -> "Fit":
        """The fit with at most this many draws of each output, for predictions at less cost."""
        outputs, curves = [each.thinned(most) for each in self.outputs], [each.thinned(most) for each in self.curves]
        return replace(self, outputs=outputs, curves=curves)


class HasFit(Protocol):
    """A fitted estimator."""

    @property
    def fit_(self) -> Fit:
        """Its fit."""


Fitted = Fit | HasFit
"""What the public analyses and plots take."""


def fit_of(model: Fitted) -> Fit:
    """The fit of a fitted estimator, or the fit itself."""
    return model if isinstance(model, Fit) else model.fit_
