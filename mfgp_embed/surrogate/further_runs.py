"""Further runs, without sampling again: the same draws, conditioned on more rows.

That is exact for a few hundred runs. More would cost the cube of their number, so they are cut into groups of
neighbours. A point is predicted from the fit's runs and the group nearest to it, which holds any runs at its own
design. The time is then linear in the number of runs and of points.
"""

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfgp_embed.gp.exact_runs import with_exact_runs
from mfgp_embed.gp.lower_levels import LowerLevelPredictor
from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.model import Model
from mfgp_embed.model.outliers import OutlierNoise
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.curves.fitting import runs_by_group
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training_data import TrainingData

GROUP_RUNS = 256
"""Up to this many further runs, or as many as the fit has, are conditioned on together."""

Output = TypeVar("Output", bound=FittedOutput | FittedCurve)


def group_size(data: TrainingData) -> int:
    """That of a fit with these runs."""
    return max(GROUP_RUNS, len(data.x))


def by_group(data: TrainingData, runs: TrainingData | None, x: Tensor) -> list[tuple[Tensor, TrainingData | None]]:
    """The indices of some of the points, each with the group of a fit's further `runs` that is nearest to them."""
    if runs is None or not len(x):
        return [(torch.arange(len(x), device=x.device), None)]
    tree, *designs = _designs(data, runs, x)
    count = -(-len(runs.x) // group_size(data))
    group_of_design = tree.indices.argsort() * count // tree.n  # the tree's order keeps neighbours together
    of_run, of_point = (runs.levels.new_tensor(group_of_design[each]) for each in designs)
    return [((of_point == group).nonzero()[:, 0], runs[of_run == group]) for group in of_point.unique()]


def nearest_runs(data: TrainingData, runs: TrainingData, x: Tensor) -> TrainingData:
    """Those of a fit's further `runs` whose design is the nearest to some point."""
    return runs[torch.from_numpy(np.isin(*_designs(data, runs, x)[1:]))]


def _designs(data: TrainingData, runs: TrainingData, x: Tensor) -> tuple[KDTree, np.ndarray, np.ndarray]:
    """The tree of the runs' designs, in the inputs that all of them have, with each run's and each point's nearest."""
    shared = data.has[runs.levels.unique()].all(0)
    own, points = ((data.input_scaling(each) * shared).cpu().numpy() for each in (runs.x, x))
    designs, design_of_run = np.unique(own, axis=0, return_inverse=True)
    return (tree := KDTree(designs)), design_of_run.ravel(), tree.query(points)[1]


@torch.no_grad()
def extended(output: Output, data: TrainingData, runs: TrainingData | None) -> Output:
    """An output of `data`, conditioned exactly on these runs too. Its rows keep the order that the data gives them."""
    if runs is None:
        return output
    joined, first = data.joined(runs), output.overall if isinstance(output, FittedCurve) else output
    rows = joined.rows_in(output.name, first.runs)
    if not (new := rows >= len(data.x)).any():
        return output
    if isinstance(output, FittedCurve):
        pairs = zip(output.groups, runs_by_group(output, joined, rows[new]), strict=True)
        groups = [_with_runs(group, added, new) for group, added in pairs]
        return replace(output, groups=groups, overall=replace(first, runs=groups[0].runs))
    return cast(Output, _with_runs(first, joined.runs(data.output_names.index(output.name), rows)[new], new))


def _with_runs(output: FittedOutput, added: Runs, new: Tensor) -> FittedOutput:
    """The output with more runs, which take the places that are true in the mask `new`."""
    old, own = ({"x": each.x, "y": each.y, "levels": each.levels, **each.extras} for each in (output.runs, added))
    fields = {}
    for name, like in (old | own).items():  # What only one of them has is 0 in the other, and a slope is unobserved.
        fields[name] = like.new_full((len(new), *like.shape[1:]), torch.nan if name == "changes" else 0)
        for part, rows in (old, ~new), (own, new):
            fields[name][rows] = part.get(name, fields[name][rows])
    model, vectors = _with_room(output.model, output.draws.vectors, new)
    runs = Runs(**fields)  # type: ignore[arg-type]
    runs = runs if output.runs.exact is None else with_exact_runs(model, runs)
    if isinstance(guide := output.runs.guide, LowerLevelPredictor):
        linear, vector = _with_room(guide.model, guide.vector, new)
        runs = runs.guided(replace(guide, model=linear, runs=runs, vector=vector))
    return replace(output, model=model, draws=output.draws._replace(vectors=vectors)).given(runs)


def _with_room(model: Model, vectors: Tensor, new: Tensor) -> tuple[Model, Tensor]:
    """The model and its draws, with an outlier's switch that is off for each new run."""
    if not isinstance(model.noise, OutlierNoise):
        return model, vectors
    values, batch = model.layout.unpack(vectors), vectors.shape[:-1]
    values["outlier"] = vectors.new_zeros(*batch, len(new)).masked_scatter(~new, values["outlier"])
    model = replace(model, noise=replace(model.noise, runs=len(new), suspects=()))
    return model, torch.cat([values[name].reshape(*batch, p.size) for name, p in model.layout.parameters.items()], -1)
