"""What the summary says of a whole curve: its directions, and its diagnostics."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.inference.diagnostics import SETTLED
from mfgp_embed.surrogate.curves.basis import Basis
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.subspace import count_directions, describe_slopes, pool, run_points

_DRAWS = 16


@torch.no_grad()
def finish_curve(columns: list[str], basis: Basis, logged: bool, groups: list[FittedOutput]) -> FittedCurve:
    """The curve from its fitted groups. Its `overall` is the first, with the whole curve's subspace and notes."""
    groups = [group if group.runs.companions is None else group.given(group.runs) for group in groups]
    sizes, count = basis.modes[-1].norm(dim=-1), min(_DRAWS, *(len(group.kept) for group in groups))
    by_group = (sizes / sizes.norm()).split([group.all_weights.shape[-1] for group in groups])
    shares, few = torch.stack([own.square().sum() for own in by_group]), [group.thinned(count) for group in groups]
    first, points, generator = few[0], run_points(groups[0].runs), Seed(("signs",)).generator(sizes.device)
    rows = []
    for draw in range(count):
        parts = []
        for group, size in zip(few, by_group, strict=True):
            signs = size.new_empty(len(points), len(size)).normal_(generator=generator).sign()
            parts.append((group.predictive(draw).smooth(), (signs * size) @ group.all_weights[draw].mT))
        rows.append(describe_slopes(partial(_combination, parts), first.model, first.runs, points))
    through_w = [
        group.subspace.embedding_share[evenly_spaced(len(group.kept), count, sizes.device)] for group in groups
    ]
    directions, activity = (torch.stack(each) for each in zip(*rows, strict=True))
    subspace = pool(first.model, directions, activity, shares @ torch.stack(through_w), directions)
    dim, dimensions = count_directions(first.model, subspace, first.notes["dimensions"])

    left_out = basis.left_out_variance[-1].sum()
    notes = first.notes | _settled(groups, shares, left_out / sizes.square().sum())
    notes |= {
        "dimensions": dimensions,
        "scales": [],
        "basis_size": len(sizes),
        "left_out_share": float((left_out / (left_out + sizes.square().sum())).nan_to_num()),
        "columns": columns,
    }
    unit = basis.modes[:, 0].square().mean(-1).sqrt()
    draws = first.draws._replace(rho=first.draws.rho * unit[1:] / unit[:-1], noise_sd=first.draws.noise_sd * unit)
    overall = replace(first, dim=dim, draws=draws, subspace=subspace, notes=notes)
    return FittedCurve(first.name, columns, basis, logged, groups, overall)


def _settled(groups: list[FittedOutput], shares: Tensor, left_out: Tensor) -> dict[str, Any]:
    """The Monte Carlo error of the whole curve: each group's counts by its share of the predictive variance."""
    errors = [group.notes["prediction_error"] for group in groups]
    if None in errors:  # a chain is too short to check, or never moved
        return {key: groups[errors.index(None)].notes[key] for key in ("prediction_error", "predictions_settled")}
    variances = shares * torch.stack([group.draws.probe_sds.square().mean() for group in groups])
    error = float((variances @ shares.new_tensor(errors).square() / (variances.sum() + left_out)).sqrt().nan_to_num())
    return {"prediction_error": error, "predictions_settled": error <= SETTLED}


def _combination(parts: list[tuple[Predictive, Tensor]], x: Tensor) -> Tensor:
    """At each point, a sum of the coefficients with random signs. The outer product of its gradient has the mean of the
    sum over all of them, at the cost of one."""
    top = parts[0][0].model.num_levels - 1
    return torch.stack([(process.with_runs(process.embed(x, top)) * own).sum(-1) for process, own in parts]).sum(0)
