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
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.subspace import describe_slopes, pool, run_points, slopes, with_support

_DRAWS = 16


def describe_curve(name: str, basis: Basis, groups: list[FittedOutput], weights: list[Tensor]) -> FittedOutput:
    """The leading group, with the whole curve's subspace and notes. Its parameters, and their diagnostics, stay."""
    sizes, count = basis.modes[-1].norm(dim=-1), min(_DRAWS, *(len(group.kept) for group in groups))
    by_group = (sizes / sizes.norm()).split([own.shape[-1] for own in weights])
    shares = torch.stack([own.square().sum() for own in by_group])
    first, generator = groups[0].thinned(count), Seed(("signs",)).generator(sizes.device)
    points, chosen = run_points(first.runs), [evenly_spaced(len(own), count, sizes.device) for own in weights]
    rows = []
    for draws in torch.stack(chosen, 1).tolist():
        parts = []
        for group, own, size, draw in zip(groups, weights, by_group, draws, strict=True):
            signs = size.new_empty(len(points), len(size)).normal_(generator=generator).sign()
            parts.append((group.predictive(draw).smooth(), (signs * size) @ own[draw].mT))
        rows.append(describe_slopes(slopes(partial(_combination, parts), first.model, first.runs, points), first.model))
    through_w = shares @ torch.stack([g.subspace.embedding_share[own] for g, own in zip(groups, chosen, strict=True)])
    directions, activity = (torch.stack(each) for each in zip(*rows, strict=True))
    subspace, dim = pool(first.model, directions, activity, through_w)

    left_out = basis.left_out_variance[-1].sum()
    notes = first.notes | _settled(groups, shares, left_out / sizes.square().sum())
    notes |= {
        "dimensions": with_support(first.notes["dimensions"], first.model, subspace),
        "scales": [],
        "basis_size": len(sizes),
        "left_out_share": float((left_out / (left_out + sizes.square().sum())).nan_to_num()),
    }
    unit = basis.modes[:, 0].square().mean(-1).sqrt()
    draws = first.draws._replace(rho=first.draws.rho * unit[1:] / unit[:-1], noise_sd=first.draws.noise_sd * unit)
    return replace(first, name=name, dim=dim, draws=draws, subspace=subspace, notes=notes)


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
