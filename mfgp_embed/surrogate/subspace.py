"""The directions that matter, from the gradient of the whole surrogate at the training inputs.

The residual can absorb a direction, so W alone would not do. Everything is ranked in standardised inputs, so that
units do not matter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import Runs, evenly_spaced
from mfgp_embed.inference.dimension import dimension_support
from mfgp_embed.model.model import Model
from mfgp_embed.model.terms.constant import Constant
from mfgp_embed.stiefel import orthonormalize

_MOST_POINTS = 256
_FEWEST_DIRECTIONS = 4
_TASKS = 4
# A function is sampled at this many new points, and interpolated between them. It has this much noise there.
_ANCHORS, _ANCHOR_NOISE = 128, 1e-8
# A labelled input's effect is measured on this many of the runs' labels.
_LABELS = 8


class Subspace(NamedTuple):
    """The leading k eigenvectors of C, the mean outer product of the top level's gradient, in standardised inputs.

    k is the model's dimension or 4, whichever is more, and at most D. S counts the draws that predictions mix.
    """

    directions: Tensor  # (D, k), of C averaged over the draws
    direction_draws: Tensor  # (S, D, k): those of a function sampled at each draw, with the signs of `directions`
    shares: Tensor  # (S, k): the share of C's trace along each of `directions`
    activity: Tensor  # (S, D): C's diagonal over its trace
    embedding_share: Tensor  # (S,): the share of the mean's variance over the runs that passes through W


def to_raw(directions: Tensor, gain: Tensor) -> Tensor:
    """`(..., D, k)` directions for standardised inputs, as orthonormal ones for raw inputs, in the same order."""
    # Householder QR keeps the digits of small rows only if the large rows come first.
    order = gain.argsort(descending=True, stable=True)
    relative = gain / gain.max().clamp_min(torch.finfo(gain.dtype).tiny)
    return orthonormalize((relative[:, None] * directions)[..., order, :])[..., order.argsort(), :]


def condition(model: Model, runs: Runs, vectors: Tensor, projections: Tensor) -> Procedure[tuple[Tensor, Subspace]]:
    """Condition `(S, ...)` draws on all the runs. Returns their `(S, n)` weights K^-1 y, and their subspace."""
    pieces = enumerate(zip(vectors.chunk(_TASKS), projections.chunk(_TASKS), strict=True))
    tasks = [Task(_condition, (model, runs, v.clone(), w.clone(), k)) for k, (v, w) in pieces]
    results = yield Batch(tasks, "finding directions")
    found = {name: torch.cat([result[name] for result in results]) for name in results[0]}
    return found.pop("weights"), pool(model, **found)


def pool(model: Model, own: Tensor, activity: Tensor, embedding_share: Tensor, sampled: Tensor) -> Subspace:
    """The subspace from what `describe_slopes` gives for S draws.

    :param sampled: like `own`, for a function sampled at each draw in place of its mean. They give the intervals.
    """
    count = min(max(model.dim, _FEWEST_DIRECTIONS), model.input_dim)
    directions = _leading(own.mT.flatten(0, 1), count)[0]
    directions = directions * directions.gather(0, directions.abs().argmax(0, keepdim=True)).sign()
    spans = orthonormalize(sampled[..., :count])
    aligned = spans * torch.ones_like(spans[:, :1]).copysign((spans * directions).sum(1, keepdim=True))
    return Subspace(directions, aligned, (own.mT @ directions).square().sum(1), activity, embedding_share)


def count_directions(model: Model, subspace: Subspace, rows: list[dict[str, Any]]) -> tuple[int, list[dict[str, Any]]]:
    """The number in use, and the summary's rows for each number. If the model's columns are ordered, those are scored
    by the share of the draws that count so many."""
    if not model.embedding.ordered:
        return model.dim, rows
    support = dimension_support(subspace.shares[:, : model.dim])
    return support.index(max(support)) + 1, [row | {"score": own} for row, own in zip(rows, support, strict=True)]


def _leading(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `(D, count)` leading eigenvectors of rows' rows, and the roots of their eigenvalues."""
    if len(rows) < count:
        rows = torch.nn.functional.pad(rows, (0, 0, 0, count - len(rows)))
    _, singular, vt = torch.linalg.svd(rows, full_matrices=False)
    return vt[:count].mT, singular[:count]


def run_points(runs: Runs, most: int = _MOST_POINTS) -> Tensor:
    """Some of the runs' distinct inputs."""
    points = runs.x.unique(dim=0)
    return points[evenly_spaced(len(points), most, points.device)]


def describe_slopes(
    function: Callable[[Tensor], Tensor], model: Model, runs: Runs, points: Tensor
) -> tuple[Tensor, Tensor]:
    """A function's C at `(m, D)` raw points, as its leading eigenvectors, scaled by the roots of their shares, and as
    each input's activity."""
    with torch.enable_grad():
        x, gain = points.clone().requires_grad_(), model.inputs.gain
        units = torch.where(gain > 0, 1 / gain, 0.0) * (runs.x != runs.x[0]).any(0)
        gradients = torch.autograd.grad(function(x).sum(), x)[0] * units
    # A labelled input has the standard deviation over its labels. That is the slope that a numeric input would need for
    # the same effect. Its sign is that of the trend along the labels' scores.
    for column in () if model.labels is None else model.labels.inputs:
        codes = runs.x[:, column] if model.known is None else runs.x[model.known[runs.levels, column] > 0, column]
        codes, counts = codes.sort().values[evenly_spaced(len(codes), _LABELS, codes.device)].unique(return_counts=True)
        if (labels := model.labels) is not None and len(codes) > 1:
            shares, index = counts / counts.sum().to(codes), runs.levels.new_tensor([column])
            values = torch.stack([function(points.index_fill(1, index, code)) for code in codes], -1)
            values = values - (values @ shares).unsqueeze(-1)
            trend = values @ (shares * labels.start[labels.columns == column][codes.long()])
            gradients[:, column] = (values.square() @ shares).sqrt().copysign(trend)
    gradients = gradients / gradients.norm().clamp_min(1e-150)
    directions, roots = _leading(gradients, min(max(model.dim, _FEWEST_DIRECTIONS) + 4, model.input_dim))
    return directions * roots.clamp_min(1e-100), gradients.square().sum(0)


def _standardised(process: Predictive, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A function on the process's scale, in the top level's standardised units."""
    top = process.model.num_levels - 1
    return process.transform.at(top).inverse(function(x)) * process.model.output.gain[top]


def _sampled_function(process: Predictive, points: Tensor, generator: torch.Generator) -> Callable[[Tensor], Tensor]:
    """The top level's mean, given also a joint sample at new points. Each input of those is that of a random point."""
    top = process.model.num_levels - 1
    rows = torch.randint(len(points), (_ANCHORS, points.shape[1]), generator=generator, device=points.device)
    x = points.gather(0, rows)
    factor, anchors = process.joint(x, top, _ANCHOR_NOISE)[1], process.embed(x, top)
    own = torch.linalg.solve_triangular(factor.mT, x.new_empty(len(x), 1).normal_(generator=generator), upper=True)
    of_runs = process.weights - torch.cholesky_solve(process.with_runs(anchors).mT @ own, process.factor)[:, 0]

    def function(x: Tensor) -> Tensor:
        embedded = process.embed(x, top)
        return process.with_runs(embedded) @ of_runs + process.between(embedded, anchors) @ own[:, 0]

    return function


@torch.no_grad()
def _condition(model: Model, runs: Runs, vectors: Tensor, projections: Tensor, task: int) -> Result:
    points, top, rows = run_points(runs), model.num_levels - 1, []
    generator = Seed(("directions", task)).generator(points.device)
    for vector, projection in zip(vectors, projections, strict=True):
        process = Predictive(model, runs, vector, projection).smooth()
        (own, activity), (sampled, _) = (
            describe_slopes(partial(_standardised, process, function), model, runs, points)
            for function in (partial(process.mean, levels=top), _sampled_function(process, points, generator))
        )
        whole = process.mean(points, top)
        embedded = process.only(lambda term: term.uses_projection or isinstance(term, Constant)).mean(points, top)
        share = (1 - (whole - embedded).var(correction=0) / whole.var(correction=0).clamp_min(1e-300)).clamp_min(0)
        rows.append(
            {"weights": process.weights, "own": own, "sampled": sampled, "activity": activity, "embedding_share": share}
        )
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
