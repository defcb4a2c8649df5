"""The function of the inputs that the file holds, as calls of the model's own predictor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training_data import TrainingData


class _OneBatch(FittedOutput):
    """Takes all its draws together, so that the graph does not grow with their number."""

    def batches(self) -> Iterator[Predictive]:
        if "_batches" not in vars(self):
            vars(self)["_batches"] = self.predictive(slice(None))
        yield vars(self)["_batches"]


@dataclass(frozen=True)
class Predictor:
    """Maps `(m, D)` coded inputs to `(m, columns, len(results))`. A point gives NaN if an input that the level
    has is not finite."""

    data: TrainingData
    outputs: list[FittedOutput]
    curves: list[FittedCurve]
    level: int
    noise: bool
    mean_only: bool

    @property
    def results(self) -> list[str]:
        """The names of the file's outputs."""
        return ["mean"] if self.mean_only else ["mean", "sd"]

    @property
    def processes(self) -> list[FittedOutput]:
        """Everything that has draws and a covariance of its own."""
        return [*self.outputs, *(group for curve in self.curves for group in curve.groups)]

    @property
    def lacks(self) -> Tensor:
        """`(D,)` whether the level lacks each input."""
        data = self.data
        return torch.zeros_like(data.x[0], dtype=torch.bool) if data.lacks is None else data.lacks[self.level]

    def thinned(self, most: int) -> "Predictor":
        """The predictor with at most this many draws of each process."""

        def thin(curve: FittedCurve) -> FittedCurve:
            weights = [each[evenly_spaced(len(each), most, each.device)] for each in curve.group_weights]
            return replace(curve, groups=[group.thinned(most) for group in curve.groups], group_weights=weights)

        return replace(self, outputs=[each.thinned(most) for each in self.outputs], curves=list(map(thin, self.curves)))

    def for_tracing(self, stored: Callable[[Tensor], Tensor]) -> "Predictor":
        """The same function, with `stored` applied to the runs' inputs. They are far smaller than their features."""

        def change(output: FittedOutput) -> FittedOutput:
            own = {field.name: getattr(output, field.name) for field in fields(output)}
            return replace(_OneBatch(**own), runs=replace(output.runs, x=stored(output.runs.x)))

        curves = [replace(curve, groups=list(map(change, curve.groups))) for curve in self.curves]
        return replace(self, outputs=list(map(change, self.outputs)), curves=curves)

    def __call__(self, x: Tensor) -> Tensor:
        data, finite = self.data, x.abs() < torch.inf
        x = x.where(finite, data.x[0])  # some kernels centre the points, so a NaN would reach the others
        found = [self._of_output(output, x) for output in self.outputs]
        found += [self._of_curve(curve, x) for curve in self.curves]
        columns = [*data.scalars, *(column for curve in self.curves for column in data.curves[curve.name])]
        ordered = torch.cat(found, 1).index_select(1, torch.tensor(columns, device=x.device).argsort())
        return ordered.where((finite | self.lacks).all(1)[:, None, None], torch.nan)

    def _of_output(self, output: FittedOutput, x: Tensor) -> Tensor:
        if self.mean_only:
            # The median is the mean unless the output is transformed, where the mean would need the variance.
            total = sum((batch.median(x, self.level).sum(0) for batch in output.batches()), x.new_zeros(()))
            return total.view(-1, 1, 1) / len(output.kept)
        mixture = output.mixture(x, self.level, self.noise)
        return torch.stack([mixture.mean, mixture.sd], -1).unsqueeze(1)

    def _of_curve(self, curve: FittedCurve, x: Tensor) -> Tensor:
        mixture = curve.mixture(x, self.level, self.noise)
        found = [mixture.transform.inverse(mixture.means[0])] if self.mean_only else [mixture.mean, mixture.sd]
        return torch.stack(found, -1).unflatten(0, (len(x), -1))
