"""Importance sampling of the regions where a margin is negative, in standard normal space. It knows no model.

Subset simulation finds the regions, but its own error is tens of percent, so its points only start a mixture of
Gaussians. No one way of fitting those suits every region: clusters follow any shape in a few dimensions, and are mostly
noise in a hundred. So each round adds several kinds, and fresh points decide their shares by cross-entropy.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import logsumexp, softmax
from scipy.stats import median_abs_deviation

from mfgp_embed.reliability.subset import Margin, subset_simulation, walk_below
from mfgp_embed.uncertain.joint import normal_points

_LEVEL_POINTS, _ROUND_POINTS, _TEMPERING = 500, 2048, 0.8
_ROUNDS, _MOST_ROUNDS, _ENOUGH = 3, 8, 150  # Rounds go on until the failing points are worth this many unweighted ones.
# A region that the margin approaches steeply is lost by subset simulation, which follows the gentle slopes. Points
# with up to _WIDEST times the spread hit it as often as any other, and chains then walk from them to its likely part.
_WIDE_POINTS, _WIDEST, _WALKERS, _WALK_STEPS = 1024, 4.0, 128, 16
_CLUSTERS, _ACTIVE_CLUSTERS, _LEAST_SD = 12, 32, 0.02
_MOST_SLOPES, _SLOPE_POINTS, _DIFFERENCE = 128, 2500, 1e-3  # A gradient costs a point for each dimension.
_ACTIVE = 0.2  # of the gradients' leading singular value
_SHARE_STEPS, _LEAST_SHARE, _KEPT = 5, 1e-4, 0.1
_DEFENSIVE = 0.15  # the share of points from the inputs' own distribution, which bounds the weights


class Proposal(NamedTuple):
    """A mixture of K Gaussians with independent coordinates."""

    shares: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    sds: np.ndarray  # (K, d)

    @classmethod
    def at(cls, means: np.ndarray, sds: np.ndarray | float = 1.0) -> "Proposal":
        """With equal shares."""
        return cls(np.full(len(means), 1 / len(means)), means, np.broadcast_to(sds, means.shape))

    def log_densities(self, u: np.ndarray) -> np.ndarray:
        """`(m, K)` of each Gaussian, up to a constant."""
        _, means, sds = self
        squares = u**2 @ sds.T**-2 - 2 * u @ (means / sds**2).T + np.square(means / sds).sum(1)
        return -squares / 2 - np.log(sds).sum(1)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`(count, d)` points, and weights that sum to 1 and make them a sample of the standard normal distribution."""
        whole = pooled([Proposal.at(0 * self.means[:1]), self], [_DEFENSIVE, 1 - _DEFENSIVE])
        component = np.searchsorted(whole.shares.cumsum()[:-1], (np.arange(count) + rng.random()) / count)
        u = whole.means[component] + whole.sds[component] * normal_points(count, whole.means.shape[1], rng)
        pieces = map(whole.log_densities, np.array_split(u, count // _ROUND_POINTS + 1))
        return u, softmax(np.concatenate([each[:, 0] - logsumexp(each, 1, whole.shares) for each in pieces]))

    def reweighted(self, u: np.ndarray, weights: np.ndarray) -> "Proposal":
        """The same Gaussians, with shares that suit some weighted points, by expectation-maximisation."""
        shares, densities = self.shares, softmax(self.log_densities(u), 1)
        for _ in range(_SHARE_STEPS):
            shares = shares * (weights / (densities @ shares).clip(min=np.finfo(float).tiny) @ densities)
        return Proposal(*(each[shares > _LEAST_SHARE] for each in self._replace(shares=shares)))


def pooled(proposals: Sequence[Proposal], shares: Sequence[float] | None = None) -> Proposal:
    """Their mixture, by default in equal shares."""
    own, means, sds = map(np.concatenate, zip(*proposals, strict=True))
    own = own * np.repeat(shares or [1] * len(proposals), [len(each.shares) for each in proposals])
    return Proposal(own / own.sum(), means, sds)


def find_regions(margin: Margin, dimension: int, rng: np.random.Generator) -> Proposal:
    """A proposal for the points where the margin is negative or, if there are none, where it is least."""
    subsets = subset_simulation(margin, dimension, rng, _LEVEL_POINTS)
    u, margins = subsets.u[-subsets.last :], subsets.margins[-subsets.last :]
    populations = [u[margins <= max(np.quantile(margins, 0.2), 0)]]
    wide = rng.uniform(1, _WIDEST, (_WIDE_POINTS, 1)) * rng.standard_normal((_WIDE_POINTS, dimension))
    if len(failing := np.flatnonzero((margins := margin(wide)) < 0)):
        starts = np.resize(failing, _WALKERS)
        populations.append(walk_below(margin, 0, wide[starts], margins[starts], 0.6, _WALK_STEPS, rng)[0][-_WALKERS:])
    tangents, active = _from_slopes(margin, populations, rng)
    proposal = pooled([tangents, pooled([_fitted(u, active, rng) for u in populations])], [1, 2])
    for turn in range(1, _MOST_ROUNDS + 1):
        u, weights = proposal.sample(_ROUND_POINTS, rng)
        if not (failed := (margin(u) < 0) & (weights > 0)).any():
            break
        u, weights = u[failed], weights[failed] / weights[failed].sum()
        clipped = weights.clip(max=len(u) ** -0.5)  # Ionides, 2008
        # The tangents stay, since one round may by chance have no point in a small region.
        proposal = pooled([proposal.reweighted(u, clipped / clipped.sum()), tangents], [1 - _KEPT, _KEPT])
        if turn == _MOST_ROUNDS or (turn >= _ROUNDS and weights @ weights < 1 / _ENOUGH):
            break
        while weights @ weights > 1 / min(_ENOUGH, len(u) / 2):  # A fit to a few points would be noise, so go part way.
            weights = softmax(_TEMPERING * np.log(weights))
        proposal = pooled([proposal, _fitted(u[rng.choice(len(u), _ROUND_POINTS, p=weights)], active, rng)])
    return proposal


def slopes(margin: Margin, u: np.ndarray) -> np.ndarray:
    """`(m, d)` the margin's gradients at `(m, d)` points, by differences."""
    steps = _DIFFERENCE * np.eye(u.shape[1] + 1, u.shape[1], -1)
    values = margin((u[:, None] + steps).reshape(-1, u.shape[1])).reshape(len(u), -1)
    return (values[:, 1:] - values[:, :1]) / _DIFFERENCE


def _from_slopes(
    margin: Margin, populations: list[np.ndarray], rng: np.random.Generator
) -> tuple[Proposal, np.ndarray]:
    """Gaussians on the tangent planes at some points, and the `(r, d)` directions along which the margin changes."""
    u = np.vstack([rng.permutation(u)[: min(_SLOPE_POINTS // u.shape[1] + 1, _MOST_SLOPES)] for u in populations])
    normals = slopes(margin, u)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    _, sizes, axes = np.linalg.svd(normals, full_matrices=False)
    return Proposal.at(normals * (normals * u).sum(1, keepdims=True)), axes[sizes > _ACTIVE * sizes[0]]


def _fitted(u: np.ndarray, active: np.ndarray, rng: np.random.Generator) -> Proposal:
    """Gaussians for some points as a whole and for their clusters, in all directions and in the active ones."""
    projected, mean = u @ active.T @ active, u.mean(0)
    with warnings.catch_warnings(action="ignore"):  # A cluster may be empty.
        centres, cluster = kmeans2(u, min(_CLUSTERS, len(u)), minit="points", rng=rng)
        active_centres = kmeans2(projected, min(_ACTIVE_CLUSTERS, len(u)), minit="points", rng=rng)[0]
    within, overall = (each.std(0).clip(min=_LEAST_SD) for each in (u - centres[cluster], u))
    whole = Proposal.at(np.array([mean, _denoised(mean), projected.mean(0)]), _denoised(overall))
    return pooled([whole, Proposal.at(active_centres), *(Proposal.at(centres, sd) for sd in (within, within.clip(1)))])


def _denoised(values: np.ndarray) -> np.ndarray:
    """The median in place of each value that does not stand out from it."""
    middle = np.median(values)
    return np.where(np.abs(values - middle) > 3 * median_abs_deviation(values, scale="normal"), values, middle)
