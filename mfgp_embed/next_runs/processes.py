"""An output, a curve or one of its columns as a search sees it: one Gaussian process in standardised units."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.linear_algebra import stable_cholesky
from mfgp_embed.next_runs.search_box import SearchBox
from mfgp_embed.surrogate.averaged import AveragedProcess, Points
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.scaling import OutputScaling

SMALLEST_VARIANCE = 1e-10
"""Standardised variances below this are rounding."""

# In the box's coordinates: the largest radius of a ball about a run, and how near two designs are the same.
_LARGEST_RADIUS, _SAME = 0.5, 2e-5
_AGREEMENT = 1e-3  # Standardised repeats that agree to this show no noise.
_UNINFORMATIVE = 1e6  # the noise variance of a run at a level that does not compute the output
_ROWS_AT_A_TIME = 256


class Prediction(NamedTuple):
    """At m points, with what their covariances with any others are made from."""

    mean: Tensor
    variance: Tensor
    noise: Tensor  # the variance that a run there adds
    parts: list[Points]
    slope: Tensor  # this and `run` are from `Process.shift`
    run: Tensor


class Process:
    """It passes through the top-level runs that are exact: all, unless repeats, standard errors or settings show noise.

    A fit may take a run for an outlier, or leave part of its value to the noise. A decision must not: that run may be
    the best one, or may have broken a limit. So a run's residual r is added back within a ball about it, as
    r w(d) (1 + e . d). Here d is the offset from the run over the ball's radius, w(d) = (1 - |d|^2)^2, and the slope e
    is standard normal. The balls do not overlap, so a run changes nothing near any other.

    The white term of exact runs counts as their noise. No run tells of it at another design, so a search that saw it
    would go on running beside the best one.

    :param box: in which distances to the runs are measured. Without one, no run is taken to be exact.
    :ivar present: `(n,)` whether runs have the output. For a curve, or a column of one, any of its values will do.
    :ivar left_out: the top level's variance that no run removes: of white terms, and of what a curve's modes leave out.
    """

    _box: SearchBox | None = None

    def __init__(self, fit: Fit, name: str, draws: int, box: SearchBox | None = None) -> None:
        data, self._top = fit.data, fit.top
        curve = next((curve for curve in fit.curves if name in (curve.name, *curve.columns)), None)
        if curve is None:
            parts, self.left_out = [fit.output(name)], 0.0
            self._centre, self._spread = (each[-1] for each in parts[0].scaling)
        else:
            parts, self._centre, self._spread, self.left_out = _combination(curve, name)
        self._logged = curve is not None and curve.logged
        self._parts = [AveragedProcess(replace(part, runs=replace(part.runs, exact=None)), draws) for part in parts]
        for part, smooth in zip(parts, self._parts, strict=True):
            if part.runs.exact is not None and part.runs.exact[part.runs.levels == fit.top].any():
                self.left_out += float(smooth.noise[-1])
        self.noise_sd = float(sum(part.noise[-1] for part in self._parts)) ** 0.5
        self.present = data.y[:, fit.columns[curve.name if curve else name]].isfinite().any(1)
        self._computed = data.levels[self.present].unique()
        if box is not None and name in data.output_names and fit.settings.noise_model == "auto":
            self._interpolate(fit, data.output_names.index(name), box)

    def _interpolate(self, fit: Fit, column: int, box: SearchBox) -> None:
        data = fit.data
        rows = (data.levels == fit.top) & data.y[:, column].isfinite()
        values, (x, design) = data.y[rows, column], data.x[rows].unique(dim=0, return_inverse=True)
        self._values = values.new_zeros(len(x)).scatter_reduce(0, design, values, "amax", include_self=False)
        differ = (self.standardised(self._values[design]) - self.standardised(values) > _AGREEMENT).any()
        if len(x) and not differ and (data.y_se is None or not (data.y_se[rows, column] > 0).any()):
            self._residuals = self.standardised(self._values) - self.at(x, fit.top).mean
            self._box, self._centres = box, box.coordinates(x)
            apart = torch.cdist(self._centres, self._centres, compute_mode="donot_use_mm_for_euclid_dist")
            self._radii = (apart.fill_diagonal_(torch.inf).amin(1) / 2).clamp(_SAME, _LARGEST_RADIUS)

    def standardised(self, values: Tensor) -> Tensor:
        """Top-level values in this process's units. Those that lack a logarithm which it takes are NaN or infinite."""
        return ((values.log() if self._logged else values) - self._centre) / self._spread

    def exact(self, x: Tensor) -> Tensor:
        """`(m,)` the raw value of each design's own exact run, or NaN if it has none."""
        if self._box is None:
            return x.new_full((len(x),), torch.nan)
        run, offset = self._nearest(self._box.coordinates(x))
        return self._values[run].where(offset.norm(dim=1) < _SAME, torch.nan)

    def shift(self, x: Tensor, levels: int | Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the nearest exact run adds: `(m,)` r w(d), `(m, F)` r w(d) d, and `(m,)` which run that is."""
        if self._box is None:
            return x.new_zeros(len(x)), x.new_zeros(len(x), 0), x.new_zeros(len(x))
        run, offset = self._nearest(self._box.coordinates(x))
        offset = offset / self._radii[run, None]
        mean = self._residuals[run] * (1 - offset.square().sum(1)).clamp_min(0).square() * (levels == self._top)
        return mean, mean[:, None] * offset, run

    def at(self, x: Tensor, levels: int | Tensor) -> Prediction:
        """At `(m, D)` raw inputs."""
        parts, (shift, slope, run) = [part.at(x, levels) for part in self._parts], self.shift(x, levels)
        variance = sum(map(AveragedProcess.variance, self._parts, parts), slope.square().sum(1))
        noise = torch.stack([each.noise for each in parts]).sum(0)
        noise = noise.where(torch.isin(parts[0].levels, self._computed), _UNINFORMATIVE)
        return Prediction(sum((each.mean for each in parts), shift), variance, noise, parts, slope, run)

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        """`(m, k)` between m and k points."""
        in_balls = (a.run[:, None] == b.run) * (a.slope @ b.slope.T)
        return sum(map(AveragedProcess.covariance, self._parts, a.parts, b.parts), in_balls)

    def moments(self, x: Tensor) -> Tensor:
        """`(2, m)` the top level's means and standard deviations, with all that is left out."""
        chunks = (self.at(rows, self._top) for rows in x.split(_ROWS_AT_A_TIME))
        mean, variance = torch.cat([torch.stack([each.mean, each.variance]) for each in chunks], 1)
        return torch.stack([mean, (variance + self.left_out).clamp_min(SMALLEST_VARIANCE).sqrt()])

    def _nearest(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        run = torch.cdist(coordinates.detach(), self._centres, compute_mode="donot_use_mm_for_euclid_dist").argmin(1)
        return run, coordinates - self._centres[run]


class Planned:
    """What k planned runs will reveal of a process, which does not depend on their results.

    :param noisy: whether the runs will have their level's noise, or show the function itself.
    """

    def __init__(self, process: Process, x: Tensor, levels: int | Tensor, noisy: bool = True) -> None:
        self.process, self._runs = process, process.at(x, levels) if len(x) else None
        if self._runs is not None:
            noise = self._runs.noise * noisy + SMALLEST_VARIANCE
            self._factor = stable_cholesky(process.covariance(self._runs, self._runs) + noise.diag())

    def revealed(self, points: Prediction) -> tuple[Tensor, Tensor]:
        """`(m, k)` how the means move with k standard normal surprises in the runs, and `(m,)` the variances left."""
        moves = points.mean.new_zeros(len(points.mean), 0)
        if self._runs is not None:
            cross = self.process.covariance(self._runs, points)
            moves = torch.linalg.solve_triangular(self._factor, cross, upper=False).mT
        return moves, (points.variance - moves.square().sum(-1)).clamp_min(SMALLEST_VARIANCE)


def _combination(curve: FittedCurve, name: str) -> tuple[list[FittedOutput], Tensor, Tensor, float]:
    """A part for each group of a curve, then the centre, spread and left-out variance of one column or the whole.

    A group's coefficients are independent and share a covariance, so any combination with unit norm has it too. At
    every level this is the combination that makes up the top level, which is what a cheap run tells of that.
    """
    basis, parts = curve.basis, []
    columns = slice(None) if name == curve.name else [curve.columns.index(name)]
    modes, left_out = basis.modes[-1][:, columns], basis.left_out_variance[-1, columns].sum()
    spread = (modes.square().sum() + left_out).sqrt()
    spread = spread.where(spread > 0, 1.0)
    loadings = (modes.norm(dim=1) if name == curve.name else modes[:, 0]) / spread
    sizes = [weights.shape[-1] for weights in curve.group_weights]
    for group, weights, own in zip(curve.groups, curve.group_weights, loadings.split(sizes), strict=True):
        share = own.norm().clamp_min(SMALLEST_VARIANCE)  # which keeps the scaling finite
        scale = torch.ones_like(group.scaling.scale) / share
        parts.append(replace(group, weights=weights @ (own / share), scaling=OutputScaling(0 * scale, scale)))
    return parts, basis.centre[-1, columns].mean(), spread, float(left_out / spread**2)
