"""The function of the inputs that the file holds, as calls of the model's own predictor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput


class _OneBatch(FittedOutput):
    """Takes all its draws together, so that the graph does not grow with their number."""

    def batches(self) -> Iterator[Predictive]:
        if "_batches" not in vars(self):
            vars(self)["_batches"] = self.predictive(slice(None))
        yield vars(self)["_batches"]


@dataclass(frozen=True)
class Predictor:
    """Maps `(m, D)` coded inputs to the results along a last axis. A point that is not finite gives NaN."""

    fit: Fit
    level: int
    noise: bool
    mean_only: bool

    @property
    def results(self) -> list[str]:
        """The names of the file's outputs."""
        return ["mean"] if self.mean_only else ["mean", "sd"]

    def for_tracing(self, stored: Callable[[Tensor], Tensor]) -> "Predictor":
        """The same function, with `stored` applied to the runs' inputs. They are far smaller than their features."""

        def change(output: FittedOutput) -> FittedOutput:
            own = {field.name: getattr(output, field.name) for field in fields(output)}
            return replace(_OneBatch(**own), runs=replace(output.runs, x=stored(output.runs.x)))

        curves = [replace(curve, groups=list(map(change, curve.groups))) for curve in self.fit.curves]
        return replace(self, fit=replace(self.fit, outputs=list(map(change, self.fit.outputs)), curves=curves))

    def __call__(self, x: Tensor) -> Tensor:
        fit, x = self.fit, self.fit.data.with_fillers(x)
        finite = x.abs() < torch.inf
        x = x.where(finite, fit.data.x[0])  # some kernels centre the points, so a NaN would reach the others
        found = [self._of(output, x).view(len(x), -1, len(self.results)) for output in fit.by_name.values()]
        usable = (finite | ~fit.data.has[self.level]).all(1)[:, None, None]
        return fit.in_order([each.where(usable, torch.nan) for each in found])

    def _of(self, output: FittedOutput | FittedCurve, x: Tensor) -> Tensor:
        """A mean-only file has the median, since under a transform of the output the mean would need the variance."""
        if self.mean_only and isinstance(output, FittedOutput):
            return torch.cat([batch.median(x, self.level) for batch in output.batches()]).mean(0)
        mixture = output.mixture(x, self.level, self.noise)
        return (
            mixture.transform.inverse(mixture.means[0])
            if self.mean_only
            else torch.stack([mixture.mean, mixture.sd], -1)
        )
