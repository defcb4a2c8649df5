"""Coordinates in which an amplitude is equally easy to move whether or not its term explains anything.

The posterior of a log amplitude is as wide as its prior when its term is near zero, and a hundred times stiffer once
the term explains many runs. A step size that suits the first state is always rejected in the second. So each log
amplitude x is sampled as u, with dx/du one over the root of its curvature at x. This changes the variables, not the
model, and is fixed after warm-up.

The curvature is the prior's plus the Fisher information 2 sum f^2, where f are the eigenvalues of K^-1 times the
term. One decomposition gives it at every x, since scaling the term by c turns f into c f / (1 - f + c f).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfgp_embed.gp.linear_algebra import stable_cholesky
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem

# dx/du is linear in x between these, and no amplitude gets near the outer two.
_KNOTS = [-1e4, *(step / 2 for step in range(-28, 11)), 1e4]


class Amplitudes:
    """The k entries of a problem's vector that are log amplitudes, noise included.

    :ivar where: `(k,)` their positions.
    :ivar shear: `(k, size)`; an amplitude's x is its entry less `shear @ vector`.
    """

    def __init__(self, problem: Problem) -> None:
        self._entries, like = problem.amplitudes, problem.runs[0].x
        self.where = problem.indices[0].new_tensor([each.position for each in self._entries])
        self.knots, self.shear = like.new_tensor(_KNOTS), like.new_zeros(len(self._entries), problem.size)
        for row, each in zip(self.shear, self._entries, strict=True):
            if each.tie is not None:
                row[each.tie[0]] = each.tie[1]

    def __call__(self, point: Tensor) -> Tensor:
        """`(..., k)` values of x."""
        return point.index_select(-1, self.where) - point @ self.shear.mT

    def curvature(self, posterior: Posterior, point: Tensor, vector: Tensor, projection: Tensor) -> Tensor:
        """`(..., k, knots)`: each amplitude's curvature at each knot, with all else held where it is.

        :param point: `vector`, in the coordinates that are to be warped.
        """
        problem = posterior.problem
        factors = (2 * (self.knots[1:-1] - self(point).unsqueeze(-1))).exp()
        curvature = posterior.prior_precision[self.where, None] + torch.zeros_like(factors)
        for output, blocks in enumerate(posterior.likelihoods if self._entries else ()):
            # A large table's blocks are alike, so the first two stand for all: the second counts for the rest.
            for block, count in zip(blocks, (1, len(blocks) - 1), strict=False):
                firsts = block.runs.firsts(problem.model.num_levels)
                matrix = block.given(problem.split(vector)[output]).covariance(projection)
                factor = stable_cholesky(matrix)
                for row, (owner, level, position, _) in enumerate(self._entries):
                    if owner != output:
                        continue
                    doubled = vector.clone()
                    doubled[..., position] += math.log(2)
                    above = (..., slice(firsts[level], None), slice(firsts[level], None))  # the term is zero elsewhere
                    term = (block.given(problem.split(doubled)[output]).covariance(projection) - matrix)[above] / 3
                    half = torch.linalg.solve_triangular(factor[above], term, upper=False)
                    whitened = torch.linalg.solve_triangular(factor[above], half.mT, upper=False)
                    f, own = torch.linalg.eigvalsh(whitened).clamp(0, 1 - 1e-12).unsqueeze(-1), factors[..., [row], :]
                    curvature[..., row, :] += 2 * count * (own * f / (1 - f + own * f)).square().sum(-2)
        return torch.cat([curvature[..., :1], curvature, curvature[..., -1:]], -1)


class Warped:
    """A log density of the hyperparameters, with its amplitudes warped to a `(..., k, knots)` table of dx/du.

    :ivar start: `origin`, warped.
    """

    def __init__(
        self, inner: Callable[[Tensor], tuple[Tensor, Tensor]], origin: Tensor, amplitudes: Amplitudes, slopes: Tensor
    ) -> None:
        self._inner, self._where, self._shear = inner, amplitudes.where, amplitudes.shear
        knots, slope = amplitudes.knots, slopes[..., :-1]
        growth = slopes.diff() / knots.diff()
        growth = torch.where(growth == 0, 1e-30, growth)  # the formulas below divide by it
        lengths = torch.log1p(growth * knots.diff() / slope) / growth
        # u at each cell's left end, counted from the first inner knot.
        self._edges = (lengths.cumsum(-1) - lengths - lengths[..., :1]).contiguous()
        self._cells = torch.stack([self._edges, knots[:-1].expand_as(slope), slope, growth])

        x = amplitudes(origin)
        edge, knot, slope, growth = self._look_up(torch.searchsorted(knots, x.unsqueeze(-1)))
        self.start = origin.index_copy(-1, self._where, edge + torch.log1p(growth * (x - knot) / slope) / growth)

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient."""
        plain, slope, growth = self._unwarp(point)
        value, gradient = self._inner(plain)
        by_x = gradient.index_select(-1, self._where)
        gradient = (gradient + by_x @ self._shear).index_copy_(-1, self._where, torch.addcmul(growth, by_x, slope))
        return value + slope.log().sum(-1), gradient

    def unwarp(self, point: Tensor) -> Tensor:
        """A point with the warp undone."""
        return self._unwarp(point)[0]

    def _look_up(self, after: Tensor) -> Tensor:
        cell = (after - 1).clamp(0, self._cells.shape[-1] - 1)
        return self._cells.gather(-1, cell.expand(4, *cell.shape))[..., 0]

    def _unwarp(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The point unwarped, dx/du, and the derivative of its logarithm in u."""
        u = point.index_select(-1, self._where)
        edge, knot, slope, growth = self._look_up(torch.searchsorted(self._edges, u.unsqueeze(-1)))
        gained = slope * torch.expm1(growth * (u - edge))
        amplitudes = knot + gained / growth + point @ self._shear.mT
        return point.index_copy(-1, self._where, amplitudes), slope + gained, growth
