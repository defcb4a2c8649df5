"""The function of the inputs that the file holds, as calls of the model's own predictor."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput

MEAN, INTERVAL = ("mean",), ("mean", "sd", "lower", "upper")
WITH_CHANCE = (*INTERVAL, "below")
"""The last is the chance of lying below a limit, which a point then has in a further column."""

# The search for an end cuts its bracket into this many sections, this many times, and then interpolates.
_SECTIONS, _ROUNDS = 10, 3


@dataclass(frozen=True)
class Predictor:
    """Maps `(m, D)` coded inputs and a level to the results along a last axis. A point that is not finite gives NaN.

    :param results: `MEAN`, `INTERVAL` or `WITH_CHANCE`.
    """

    fit: Fit
    results: tuple[str, ...]
    noise: bool = False

    def for_tracing(self, stored: Callable[[Tensor], Tensor]) -> "Predictor":
        """The same function, with `stored` applied to the runs' inputs. They are far smaller than their features."""

        def change(output: FittedOutput) -> FittedOutput:
            output = replace(output, runs=replace(output.runs, x=stored(output.runs.x)))
            together = output.predictive(slice(None))
            vars(output)["batches"] = lambda: [together]  # so that the graph does not grow with the draws
            return output

        curves = [replace(curve, groups=list(map(change, curve.groups))) for curve in self.fit.curves]
        return replace(self, fit=replace(self.fit, outputs=list(map(change, self.fit.outputs)), curves=curves))

    def __call__(self, points: Tensor, level: int) -> Tensor:
        fit, inputs = self.fit, self.fit.data.x.shape[1]
        x, limits = fit.data.with_fillers(points[:, :inputs]), points[:, inputs:]
        finite = x.abs() < torch.inf
        x = x.where(finite, fit.data.x[0])  # some kernels centre the points, so a NaN would reach the others
        found = [self._of(output, x, level, limits) for output in fit.by_name.values()]
        usable = (finite | ~fit.data.has[level]).all(1)[:, None, None]
        return fit.in_order([each.view(len(x), -1, len(self.results)).where(usable, torch.nan) for each in found])

    def _of(self, output: FittedOutput | FittedCurve, x: Tensor, level: int, limits: Tensor) -> Tensor:
        """A mean-only file has the median, since under a transform of the output the mean would need the variance."""
        if self.results == MEAN and isinstance(output, FittedOutput):
            return torch.cat([batch.median(x, level) for batch in output.batches()]).mean(0)
        mixture = output.mixture(x, level, self.noise)
        if self.results == MEAN:
            return mixture.transform.inverse(mixture.means[0])
        found = [mixture.mean, mixture.sd, *_ends(mixture)]
        if self.results == WITH_CHANCE:
            found.append(mixture.cdf(limits.expand(-1, len(mixture.mean) // len(x)).flatten()))
        return torch.stack(found, -1)


def _ends(mixture: Mixture) -> Tensor:
    """`(2, m)` ends of the 95% interval, as `Mixture.quantiles` finds them. Its bisections would swell the graph."""
    transform, wanted = mixture.transform, mixture.means.new_tensor(ENDS).view(2, 1, 1)
    own = transform.inverse(mixture.means + mixture.sds * torch.special.ndtri(wanted))
    scale = transform.indexed(lambda field: field[0] if field.ndim > 1 else field)
    low, high = scale(torch.stack([own.amin(1), own.amax(1)])).unsqueeze(-2)
    step, cuts = (high - low) / _SECTIONS, torch.arange(_SECTIONS + 1).to(wanted).view(-1, 1)
    for remaining in reversed(range(_ROUNDS if len(mixture.means) > 1 else 0)):
        scores = transform(scale.inverse(low + step * cuts).unsqueeze(-2)) - mixture.means
        cdf = torch.special.ndtr(scores / mixture.sds.clamp_min(1e-300)).mean(-2)
        rises = (cdf[:, 1:] - cdf[:, :-1]).clamp_min(1e-300)
        passed = ((wanted - cdf[:, :-1]) / rises).clamp(0, 1).sum(1, keepdim=True)
        low, step = low + step * (passed.floor() if remaining else passed), step / _SECTIONS
    return scale.inverse(low[:, 0])
