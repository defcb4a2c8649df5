"""The function of the inputs that the file holds, as calls of the model's own predictor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from mfgp_embed.gp.predictive import Predictive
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
    """Maps `(m, D)` coded inputs to `(m, columns, len(results))`. A point that is not finite gives NaN."""

    data: TrainingData
    outputs: list[FittedOutput]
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
        return self.outputs

    def with_each(self, change: Callable[[FittedOutput], FittedOutput]) -> "Predictor":
        """The predictor with each of its `processes` changed."""
        return replace(self, outputs=list(map(change, self.outputs)))

    def for_tracing(self, stored: Callable[[Tensor], Tensor]) -> "Predictor":
        """The same function, with `stored` applied to the runs' inputs. They are far smaller than their features."""

        def change(output: FittedOutput) -> FittedOutput:
            own = {field.name: getattr(output, field.name) for field in fields(output)}
            return replace(_OneBatch(**own), runs=replace(output.runs, x=stored(output.runs.x)))

        return self.with_each(change)

    def __call__(self, x: Tensor) -> Tensor:
        finite = x.abs() < torch.inf
        x = x.where(finite, self.data.x[0])  # some kernels centre the points, so a NaN would reach the others
        found = torch.stack([self._of_output(output, x) for output in self.outputs], 1)
        return found.where(finite.all(1)[:, None, None], torch.nan)

    def _of_output(self, output: FittedOutput, x: Tensor) -> Tensor:
        if self.mean_only:
            # The median is the mean unless the output is transformed, where the mean would need the variance.
            total = sum((batch.median(x, self.level).sum(0) for batch in output.batches()), x.new_zeros(()))
            return total[:, None] / len(output.kept)
        mixture = output.mixture(x, self.level, self.noise)
        return torch.stack([mixture.mean, mixture.sd], -1)
