"""The directions that matter, from the gradient of the whole surrogate at the training inputs.

The residual can absorb a direction, so W alone would not do. Everything is ranked in standardised inputs, so that
units do not matter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Task
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import Runs, evenly_spaced
from mfgp_embed.inference.selection.dimension import dimension_support
from mfgp_embed.model.model import Model
from mfgp_embed.model.terms.constant import Constant
from mfgp_embed.stiefel import orthonormalize

_MOST_POINTS = 256
_FEWEST_DIRECTIONS = 4
_TASKS = 4


class Subspace(NamedTuple):
    """The leading k eigenvectors of C, the mean outer product of the top level's gradient, in standardised inputs.

    k is the model's dimension or 4, whichever is more, and at most D. S counts the draws that predictions mix.
    """

    directions: Tensor  # (D, k), of C averaged over the draws
    direction_draws: Tensor  # (S, D, k): within each draw's own leading span, the frame nearest to `directions`
    shares: Tensor  # (S, k): the share of C's trace along each of `directions`
    activity: Tensor  # (S, D): C's diagonal over its trace
    embedding_share: Tensor  # (S,): the share of the mean's variance over the runs that passes through W


def to_raw(directions: Tensor, gain: Tensor) -> Tensor:
    """`(..., D, k)` directions for standardised inputs, as orthonormal ones for raw inputs, in the same order."""
    # Householder QR keeps the digits of small rows only if the large rows come first.
    order = gain.argsort(descending=True, stable=True)
    relative = gain / gain.max().clamp_min(torch.finfo(gain.dtype).tiny)
    return orthonormalize((relative[:, None] * directions)[..., order, :])[..., order.argsort(), :]


def condition(
    model: Model, runs: Runs, vectors: Tensor, projections: Tensor
) -> Procedure[tuple[Tensor, Subspace, int]]:
    """Condition `(S, ...)` draws on all the runs. Returns their `(S, n)` weights K^-1 y, the subspace, and the number
    of directions in use: the model's, or if its columns are ordered the number that most draws count."""
    pieces = zip(vectors.chunk(_TASKS), projections.chunk(_TASKS), strict=True)
    results = yield Batch(
        [Task(_condition, (model, runs, v.clone(), w.clone())) for v, w in pieces], "finding directions"
    )
    weights, own, activity, embedding_share = (
        torch.cat([result[name] for result in results]) for name in ("weights", "own", "activity", "embedding_share")
    )
    # Each draw's leading eigenvectors, scaled by the roots of their shares, stand for its C.
    count = min(max(model.dim, _FEWEST_DIRECTIONS), model.input_dim)
    directions = _leading(own.mT.flatten(0, 1), count)[0]
    directions = directions * directions.gather(0, directions.abs().argmax(0, keepdim=True)).sign()
    shares, dim = (own.mT @ directions).square().sum(1), model.dim
    if model.embedding.ordered:
        support = dimension_support(shares[:, :dim])
        dim = support.index(max(support)) + 1
    spans = orthonormalize(own[..., :count])
    # The directions in use are aligned apart from the further ones, which are far less certain.
    parts = (slice(0, dim), slice(dim, count))
    aligned = torch.cat([_nearest_frame(spans[..., part], directions[:, part]) for part in parts], -1)
    return weights, Subspace(directions, aligned, shares, activity, embedding_share), dim


def _leading(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `(D, count)` leading eigenvectors of rows' rows, and the roots of their eigenvalues."""
    if len(rows) < count:
        rows = torch.nn.functional.pad(rows, (0, 0, 0, count - len(rows)))
    _, singular, vt = torch.linalg.svd(rows, full_matrices=False)
    return vt[:count].mT, singular[:count]


def _nearest_frame(spans: Tensor, target: Tensor) -> Tensor:
    u, _, vt = torch.linalg.svd(spans.mT @ target)
    return spans @ u @ vt


@torch.no_grad()
def _condition(model: Model, runs: Runs, vectors: Tensor, projections: Tensor) -> Result:
    points, top = runs.x.unique(dim=0), model.num_levels - 1
    points = points[evenly_spaced(len(points), _MOST_POINTS, points.device)]
    gain, rows = model.inputs.gain, []
    units = torch.where(gain > 0, 1 / gain, 0.0) * (runs.x != runs.x[0]).any(0)
    for vector, projection in zip(vectors, projections, strict=True):
        predictive, x = Predictive(model, runs, vector, projection).smooth(), points.clone().requires_grad_()
        with torch.enable_grad():
            whole = predictive.mean(x, top)
            raw = predictive.transform.at(top).inverse(whole) * model.output.gain[top]
            gradients = torch.autograd.grad(raw.sum(), x)[0] * units
        gradients = gradients / gradients.norm().clamp_min(1e-150)
        directions, roots = _leading(gradients, min(max(model.dim, _FEWEST_DIRECTIONS) + 4, model.input_dim))
        embedded = predictive.only(lambda term: term.uses_projection or isinstance(term, Constant)).mean(points, top)
        left_over = (whole - embedded).var(correction=0)
        rows.append(
            {
                "weights": predictive.weights,
                "own": directions * roots.clamp_min(1e-100),
                "activity": gradients.square().sum(0),
                "embedding_share": (1 - left_over / whole.var(correction=0).clamp_min(1e-300)).clamp_min(0),
            }
        )
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
