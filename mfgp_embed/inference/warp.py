"""Coordinates in which an amplitude is equally easy to move whether its term is idle or at work.

While a term is too small to matter, its log amplitude is as loose as its prior. Once it explains many runs, it is a
hundred times stiffer, and a step size that suited the first state is rejected for ever in the second. So each log
amplitude x is sampled as u, with dx/du one over the root of its curvature at x. This changes the variables, not the
model, and is fixed after warm-up.

The curvature is the prior's plus the Fisher information 2 sum f^2, where f are the eigenvalues of K^-1 times the
term. One decomposition gives it at every x, since scaling the term by c turns f into c f / (1 - f + c f).
"""

from collections.abc import Callable
from itertools import accumulate

import torch
from torch import Tensor

from mfgp_embed.gp.predictive import stable_cholesky
from mfgp_embed.inference.posterior import Posterior, Problem

_AMPLITUDES = ("log_amplitude", "log_noise", "log_linear_amplitude", "log_residual_amplitude", "log_nugget")
# dx/du is linear in x between these, and no amplitude gets near the outer two.
_KNOTS = [-1e4, *(step / 2 for step in range(-28, 11)), 1e4]
# The data fixes about amplitude / lengthscale^1.5 of a Matern residual, so that is what is warped.
_RESIDUAL_POWER = 1.5


class Layout:
    """Which entries of a problem's vector are warped.

    :ivar terms: the output, level and position in the vector of each of the k amplitudes.
    :ivar shear: `(k, size)`; an amplitude's x is its entry less `shear @ vector`.
    """

    def __init__(self, problem: Problem) -> None:
        names = [name for name in _AMPLITUDES if name in problem.model.shapes]
        self.terms = [
            (output, level, position)
            for name in names
            for output, positions in enumerate(problem.positions(name).tolist())
            for level, position in enumerate(positions)
        ]
        like = problem.runs[0].x
        self.where = torch.tensor([position for *_, position in self.terms], device=like.device)
        self.knots = like.new_tensor(_KNOTS)
        self.shear = like.new_zeros(len(self.terms), problem.size)
        if problem.model.residual:
            rows = torch.isin(self.where, problem.positions("log_residual_amplitude")).nonzero()[:, 0]
            self.shear[rows, problem.positions("log_residual_lengthscale").flatten()] = like.new_tensor(_RESIDUAL_POWER)


def amplitude_curvature(posterior: Posterior, point: Tensor, vector: Tensor, projection: Tensor) -> Tensor:
    """`(k, knots)`: each amplitude's curvature at each knot, with all else held where it is.

    :param point: `vector`, in the coordinates that are to be warped.
    """
    problem, layout = posterior.problem, Layout(posterior.problem)
    x = point[layout.where] - layout.shear @ point
    factors = (2 * (layout.knots[1:-1] - x[:, None])).exp()
    curvature = posterior.prior_precision[layout.where, None].repeat(1, factors.shape[1])
    for output, blocks in enumerate(posterior.likelihoods):
        for block in blocks:
            firsts = [0, *accumulate(block.runs.counts(problem.model.num_levels))]
            matrix = block.covariance(problem.split(vector)[output], projection).clone()
            factor = stable_cholesky(matrix)
            for row, (owner, level, position) in enumerate(layout.terms):
                if owner != output:
                    continue
                doubled = vector.clone()
                doubled[position] += vector.new_tensor(2.0).log()
                above = slice(firsts[level], None)  # the term is zero elsewhere
                term = (block.covariance(problem.split(doubled)[output], projection) - matrix)[above, above] / 3
                half = torch.linalg.solve_triangular(factor[above, above], term, upper=False)
                whitened = torch.linalg.solve_triangular(factor[above, above], half.mT, upper=False)
                f = torch.linalg.eigvalsh(whitened).clamp(0, 1 - 1e-12)[:, None]
                curvature[row] += 2 * (factors[row] * f / (1 - f + factors[row] * f)).square().sum(0)
    return torch.cat([curvature[:, :1], curvature, curvature[:, -1:]], 1)


class Warped:
    """A log density of the hyperparameters, with its amplitudes warped to a `(k, knots)` table of dx/du.

    :ivar start: `origin`, warped.
    """

    def __init__(
        self, inner: Callable[[Tensor], tuple[Tensor, Tensor]], origin: Tensor, layout: Layout, slopes: Tensor
    ) -> None:
        self._inner, self._origin, self.layout = inner, origin, layout
        knots, slope = layout.knots, slopes[:, :-1]
        growth = slopes.diff() / knots.diff()
        growth = torch.where(growth == 0, 1e-30, growth)  # the formulas below divide by it
        lengths = torch.log1p(growth * knots.diff() / slope) / growth
        # u at each cell's left end, counted from the first inner knot.
        self._edges = (lengths.cumsum(1) - lengths - lengths[:, :1]).contiguous()
        self._cells = torch.stack([self._edges, knots[:-1].expand_as(slope), slope, growth])

        x = origin[layout.where] - layout.shear @ origin
        edge, knot, slope, growth = self._look_up(torch.searchsorted(knots, x[:, None]))
        self.start = origin.index_put((layout.where,), edge + torch.log1p(growth * (x - knot) / slope) / growth)

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient."""
        plain, slope, growth = self._unwarp(point)
        # At the start, the very point that the likelihood has just factorised, rather than that point rounded.
        value, gradient = self._inner(self._origin if point.equal(self.start) else plain)
        by_x = gradient[self.layout.where]
        gradient = torch.addmv(gradient, self.layout.shear.mT, by_x)
        return value + slope.log().sum(), gradient.index_put_((self.layout.where,), by_x * slope + growth)

    def release(self, point: Tensor) -> Tensor:
        """A point with the warp undone."""
        return self._unwarp(point)[0]

    def _look_up(self, after: Tensor) -> Tensor:
        return self._cells.gather(2, (after - 1).clamp(0, self._cells.shape[2] - 1).expand(4, -1, -1))[..., 0]

    def _unwarp(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The point unwarped, dx/du, and the derivative of its logarithm in u."""
        u = point[self.layout.where]
        edge, knot, slope, growth = self._look_up(torch.searchsorted(self._edges, u[:, None]))
        gained = slope * torch.expm1(growth * (u - edge))
        amplitudes = torch.addmv(knot + gained / growth, self.layout.shear, point)
        return point.index_put((self.layout.where,), amplitudes), slope + gained, growth
