"""Where the simulator fails, learned from the runs that did and did not."""

import math

import torch
from scipy.optimize import Bounds
from torch import Tensor
from torch.special import log_ndtr

from mfgp_embed.model.profiles import squared_distance
from mfgp_embed.next_runs.maximization import minimize_loss
from mfgp_embed.next_runs.search_box import SearchBox

# The fit is cubic in the runs. A larger table keeps half of this many failures, and the successes nearest to them.
_MOST_RUNS, _EVALUATIONS = 400, 40
# Normal priors on logarithms, as (mean, sd). The lengthscales' mean grows with the root of the number of inputs.
_LENGTH, _AMPLITUDE, _NOISE = (math.log(0.5), 1.2), (0.0, 1.0), (math.log(0.1), 1.0)

# A design is avoided if its chance of running is below this share of the chance at the safest run.
_LEAST_SUCCESS = 0.5


class CrashModel:
    """A Gaussian process regression of +1 for success and -1 for failure on the inputs and the level.

    A run succeeds where that process, with its noise, is positive. Crashes that strike at random become noise, and
    then lower the chance everywhere alike.

    :param x: `(n, D)` raw inputs of runs at `(n,)` levels, of which those marked in `failed` did.
    """

    def __init__(self, box: SearchBox, x: Tensor, levels: Tensor, failed: Tensor) -> None:
        self._box, self._failed, self._succeeded = box, box.coordinates(x[failed]), x[~failed]
        apart = torch.cdist(self._failed, box.coordinates(self._succeeded))
        # A success at a cheaper level does not show that a dearer run would work there.
        as_dear = apart.where(levels[~failed] >= levels[failed, None], torch.inf).amin(1)
        self._radius = torch.where(as_dear.isfinite(), as_dear, apart.amin(1)) / 2

        failures = failed.nonzero()[-_MOST_RUNS // 2 :, 0]
        successes = (~failed).nonzero()[:, 0][apart.amin(0).argsort()[: _MOST_RUNS - len(failures)]]
        rows = torch.cat([failures, successes])
        self._points, signs = self._features(x[rows], levels[rows]), 1 - 2 * failed[rows].to(x)
        self._mean = signs.mean()
        self._fit(signs - self._mean)

    def log_success(self, x: Tensor, level: int) -> Tensor:
        """`(m,)` the log probability that runs at this level succeed."""
        mean, variance = self.latent(x, level)
        return log_ndtr(mean / (variance + self._noise**2).sqrt())

    def latent(self, x: Tensor, level: int) -> tuple[Tensor, Tensor]:
        """`(m,)` the process's means and variances, without its noise."""
        cross = self._covariance(self._points, self._features(x, x.new_full((len(x),), level)))
        explained = torch.linalg.solve_triangular(self._factor, cross, upper=False)
        return self._mean + self._whitened @ explained, (self._amplitude**2 - explained.square().sum(0)).clamp_min(0)

    def is_safe(self, x: Tensor, level: int) -> Tensor:
        """`(m,)` whether designs are likely to run, and half as far from each failure as its nearest success is."""
        likely = self.log_success(x, level) >= self.log_success(self._succeeded, level).max() + math.log(_LEAST_SUCCESS)
        return likely & (torch.cdist(self._box.coordinates(x), self._failed) >= self._radius).all(1)

    def _features(self, x: Tensor, levels: Tensor) -> Tensor:
        return torch.cat([self._box.coordinates(x), levels[:, None].to(x) / 2], 1)

    def _covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """Matern 3/2."""
        distance = squared_distance(a / self._lengths, b / self._lengths, False, 3.0).clamp_min(1e-30).sqrt()
        return self._amplitude**2 * (1 + distance) * (-distance).exp()

    def _fit(self, values: Tensor) -> None:
        """Set the hyperparameters to their posterior mode."""
        count = self._points.shape[1]
        length = (_LENGTH[0] + math.log(count) / 2, _LENGTH[1])
        mean, sd = values.new_tensor([length] * count + [_AMPLITUDE, _NOISE]).T

        def condition(standard: Tensor) -> Tensor:
            scales = (mean + sd * standard).exp()
            self._lengths, self._amplitude, self._noise = scales[:-2], scales[-2], scales[-1]
            matrix = self._covariance(self._points, self._points) + self._noise**2 * torch.eye(len(values)).to(values)
            self._factor = torch.linalg.cholesky(matrix)
            self._whitened = torch.linalg.solve_triangular(self._factor, values[:, None], upper=False)[:, 0]
            return (self._whitened.square().sum() + standard.square().sum()) / 2 + self._factor.diagonal().log().sum()

        method = {"method": "L-BFGS-B", "bounds": Bounds(-3, 3), "options": {"maxfun": _EVALUATIONS}}
        condition(minimize_loss(condition, values.new_zeros(count + 2), **method))
