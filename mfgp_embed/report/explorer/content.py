"""What the page knows besides the graphs: the inputs, the runs, the directions and where the runs lie."""

from typing import Any

import torch
from torch import Tensor

from mfgp_embed.analysis.activity import activity
from mfgp_embed.analysis.sensitivity import leading_count
from mfgp_embed.data.categories import encode
from mfgp_embed.data.names import escape
from mfgp_embed.data.patterns import coordinates
from mfgp_embed.report.slices import Coordinates, numeric_inputs, typical_point
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training_data import TrainingData

# An input's learned scale is given as straight lines between this many knots.
_KNOTS = 25
# An output gets fewer points in its plots if its draws times its runs times the sum of runs and inputs exceed this.
_COSTLY = 2e5


def describe(fit: Fit) -> dict[str, Any]:
    """Lists, arrays and tensors, for JSON."""
    data, bounds = fit.data, fit.region.bounds
    rows = data.y.isfinite().any(1).nonzero()[:, 0]
    return {
        "inputs": [_input(data, *each) for each in zip(data.input_names, data.known_values(), strict=True)],
        "conditions": [_condition(data, name, **own) for name, own in data.conditions.items()],
        "typical": typical_point(fit),
        "levels": [{"name": str(own), "has": data.has[k], **bounds(k)._asdict()} for k, own in enumerate(data.labels)],
        "runs": [{"number": row + 1, "level": data.levels[row], "x": data.x[row]} for row in rows.tolist()],
        "outputs": [_output(fit, output, rows) for output in fit.described],
    }


def _input(data: TrainingData, name: str, values: Tensor) -> dict[str, Any]:
    return {
        "name": name,
        "unit": data.units.get(name),
        "labels": (labels := data.categories.get(name)),
        "inCsv": {"name": escape(name), "labels": labels and list(map(escape, labels))},
        "range": values.aminmax(),
        "whole": (values == values.round()).all(),
    }


def _condition(data: TrainingData, name: str, parent: str, absent_at: list[Any], filler: float) -> dict[str, Any]:
    labels, position = data.categories.get(parent), data.input_names.index
    absent = encode(absent_at, labels) if labels else absent_at
    return {"column": position(name), "parent": position(parent), "absentAt": absent, "filler": filler}


def _output(fit: Fit, output: FittedOutput, rows: Tensor) -> dict[str, Any]:
    data, columns = fit.data, fit.columns[output.name]
    names = [data.output_names[column] for column in columns]
    curve = next((each for each in fit.curves if each.name == output.name), None)
    weights = [each.weights for each in (curve.groups if curve else [output])]
    found = Coordinates(fit, output, min(max(leading_count(output), 2), int(numeric_inputs(fit, output).sum())))
    ends = found.map(torch.stack([output.input_scaling.lower, output.input_scaling.upper]))
    knots = ends[0].lerp(ends[1], torch.linspace(0, 1, 2 if found.map.is_affine else _KNOTS).to(ends)[:, None])
    scales = torch.stack([found.map.inverse(knots).T, knots.T], 1)
    return {
        "name": output.name,
        "unit": data.units.get(names[0]),
        "columns": names,
        "inCsv": list(map(escape, names)),
        "positions": curve and (coordinates(names) or list(range(1, len(names) + 1))),
        "y": data.y[rows][:, columns],
        "activity": activity(fit, output).draws.mean(0),
        "costly": sum(each.numel() * (each.shape[1] + data.x.shape[1]) for each in weights) > _COSTLY,
        "scales": [own if found.moves[k] else None for k, own in enumerate(scales)],
        "directions": list(zip(found.weights.T, found.slopes, strict=True)) * output.varies,
    }
