"""An output's process, corrected so that it passes through the top-level runs that are exact.

A fit may take a run for an outlier, or leave part of its value to the noise. A decision must not: that run may be the
best one, or may have broken a limit. So a run's residual r is added back within a ball about it, as r w(d) (1 + e . d).
Here d is the offset from the run over the ball's radius, w(d) = (1 - |d|^2)^2, and the slope e is standard normal. The
balls do not overlap, so a run changes nothing near any other.
"""

import torch
from torch import Tensor

from mfgp_embed.next_runs.processes import ColumnProcess, SmoothProcess
from mfgp_embed.next_runs.search_box import SearchBox
from mfgp_embed.surrogate.averaged import Points
from mfgp_embed.surrogate.fit import Fit

# In the box's coordinates: the largest radius of a ball, and the distance within which two designs are the same.
_LARGEST_RADIUS, _SAME = 0.5, 2e-5
# Standardised: repeats that agree to this show no noise.
_AGREEMENT = 1e-3
# The noise variance of a run at a level that does not compute the output.
_UNINFORMATIVE = 1e6


def has_output(fit: Fit, name: str) -> Tensor:
    """`(n,)` whether runs have an output. For a curve, or a column of one, any of its values will do."""
    name = next((curve.name for curve in fit.curves if name in curve.columns), name)
    return fit.data.y[:, fit.columns[name]].isfinite().any(1)


class Interpolant:
    """Has the methods of `SmoothProcess`, for the output or column of a curve `name`.

    Its top-level runs are exact unless repeats differ, they have standard errors, or the settings declare noise.

    :param interpolates: if not, no run is taken to be exact.
    """

    def __init__(self, fit: Fit, name: str, draws: int, box: SearchBox, interpolates: bool) -> None:
        data, self._box, self._top = fit.data, box, fit.top
        curve = next((curve for curve in fit.curves if name in curve.columns), None)
        self._process: ColumnProcess | SmoothProcess
        if curve is None:
            self._process = SmoothProcess(fit.output(name), draws)
        else:
            self._process = ColumnProcess(curve, curve.columns.index(name), draws)
        self.noise, self.left_out = self._process.noise, self._process.left_out
        self.standardised, column = self._process.standardised, data.output_names.index(name)
        self._computed = data.levels[has_output(fit, name)].unique()

        rows = (data.levels == fit.top) & data.y[:, column].isfinite()
        values = data.y[rows, column]
        x, design = data.x[rows].unique(dim=0, return_inverse=True)
        self._raw = values.new_zeros(len(x)).scatter_reduce(0, design, values, "amax", include_self=False)
        scatter = self.standardised(self._raw[design]) - self.standardised(values)
        noisy = (scatter > _AGREEMENT).any() or fit.settings.noise_model != "auto"
        if noisy or not interpolates or (data.y_se is not None and (data.y_se[rows, column] > 0).any()):
            x = x[:0]
        self._centres = box.coordinates(x)
        if len(x):
            self._residuals = self.standardised(self._raw) - self._process.at(x, fit.top).mean
            apart = torch.cdist(self._centres, self._centres, compute_mode="donot_use_mm_for_euclid_dist")
            self._radii = (apart.fill_diagonal_(torch.inf).amin(1) / 2).clamp(_SAME, _LARGEST_RADIUS)

    def exact(self, x: Tensor, raw: bool = False) -> Tensor:
        """`(m,)` the value of each design's own exact run, or NaN if it has none. It is standardised unless `raw`."""
        if not len(self._centres):
            return x.new_full((len(x),), torch.nan)
        run, offset = self._nearest(x)
        return (self._raw if raw else self.standardised(self._raw))[run].where(offset.norm(dim=1) < _SAME, torch.nan)

    def at(self, x: Tensor, levels: int | Tensor) -> Points:
        """Prepare `(m, D)` raw inputs."""
        points = self._process.at(x, levels)
        noise = points.noise.where(torch.isin(points.levels, self._computed), _UNINFORMATIVE)
        return points._replace(mean=points.mean + self.correction(x, points.levels)[0], noise=noise)

    def covariance(self, a: Points, b: Points) -> Tensor:
        """`(m, k)` between m and k points."""
        (_, left, left_run), (_, right, right_run) = self.correction(a.x, a.levels), self.correction(b.x, b.levels)
        return self._process.covariance(a, b) + (left_run[:, None] == right_run) * (left @ right.T)

    def variance(self, points: Points) -> Tensor:
        """`(m,)`."""
        return self._process.variance(points) + self.correction(points.x, points.levels)[1].square().sum(1)

    def correction(self, x: Tensor, levels: int | Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its `(m,)` means r w(d), the `(m, F)` factors r w(d) d of its slope, and `(m,)` which run it is about."""
        if not len(self._centres):
            return x.new_zeros(len(x)), x.new_zeros(len(x), 0), x.new_zeros(len(x))
        run, offset = self._nearest(x)
        offset = offset / self._radii[run, None]
        mean = self._residuals[run] * (1 - offset.square().sum(1)).clamp_min(0).square() * (levels == self._top)
        return mean, mean[:, None] * offset, run

    def _nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        coordinates = self._box.coordinates(x)
        run = torch.cdist(coordinates.detach(), self._centres, compute_mode="donot_use_mm_for_euclid_dist").argmin(1)
        return run, coordinates - self._centres[run]
