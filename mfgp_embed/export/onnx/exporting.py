"""Recording a fit's predictor as an ONNX model, checking that in onnxruntime, and writing it."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.data.arrays import whole_number
from mfgp_embed.errors import NumericalWarning, SettingsError, warn
from mfgp_embed.export.onnx.operators import UntranslatableError
from mfgp_embed.export.onnx.predictor import INTERVAL, MEAN, WITH_CHANCE, Predictor
from mfgp_embed.export.onnx.tracing import Trace
from mfgp_embed.files import check_writable, write_atomically
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.training_data import TrainingData

LARGEST_FILE = 2e9  # bytes of Cholesky factors. Protocol Buffers, in which ONNX is written, hold 2^31 bytes in all.
# The runtime should agree with torch to within the first share of an output's spread. No rounding explains the second.
TOLERANCE, _FAULTY = 1e-5, 1e-2
_CHECKED_RUNS, _CHECKED_OTHERS = 32, 96
# A block of points has about this many covariances with the runs, over all draws.
_BLOCK_ENTRIES, _BLOCK_ROWS = 2**19, (8, 256)
_EXPLORER_ROWS = 9  # Its engine.js asks for multiples of this.


class Exported(NamedTuple):
    """What `to_onnx` wrote.

    :param size: of the graph's file, in bytes.
    :param errors: for each of its outputs, the largest difference from `predict_interval`, as a share of the standard
        deviation of the model's output over the runs.
    :param points: the number of points at which the errors were measured.
    """

    size: int
    errors: dict[str, float]
    points: int


def export_onnx(fit: Fit, path: Path, level: int, noise: bool, mean_only: bool, draws: int | None) -> Exported:
    """Write a fitted model as an ONNX graph, as `MultiFidelityGP.to_onnx` describes."""
    if noise and mean_only:
        raise SettingsError("A mean-only file has no standard deviation to add the noise to. Ask for one or the other.")
    if path.suffix.lower() == ".safetensors":
        raise SettingsError(f"Cannot write {path}: that is the name of a saved model. End it with .onnx.")
    check_writable(path)
    check_writable(side := path.with_name(f"{path.name}.json"))  # JavaScript cannot read the graph's own metadata.
    if side.exists() and b'"ignored_inputs"' not in side.read_bytes():
        raise SettingsError(f"Cannot write {side} beside the graph: no export wrote the file that has this name.")
    with torch.inference_mode(False), torch.no_grad():
        few = within_size(fit, draws, np.inf if mean_only else LARGEST_FILE, "only the mean (--mean-only)")
        predictor, x = Predictor(few, MEAN if mean_only else INTERVAL, noise), check_points(fit.data)
        widest = max(len(fit.data.output_names), *(each.weights.numel() for each in few.sampled.values()))
        [(graph, found)] = _recorded(predictor, x, [level], [1, int(np.clip(_BLOCK_ENTRIES // widest, *_BLOCK_ROWS))])
        expected = fit.mixed(lambda m: torch.column_stack([m.mean, m.sd, m.quantiles(ENDS)]), x, level, noise)
    metadata = _metadata(fit.data, level) | {"noise": noise, "draws": draws_of(few)}
    onnx.helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
    write_atomically(path, content := graph.SerializeToString())
    write_atomically(side, json.dumps(metadata, indent=1))
    errors = _largest(found - expected[..., : found.shape[-1]], fit.data, level).tolist()
    return Exported(len(content), dict(zip(predictor.results, errors, strict=True)), len(x))


def graphs_by_level(fit: Fit, name: str) -> list[bytes]:
    """An output's constants, then each level's operators for `WITH_CHANCE`. Joined, two of these read as one model."""
    outputs = [each for each in fit.outputs if each.name == name]
    curves = [each for each in fit.curves if each.name == name]
    alone = replace(fit, data=fit.data.with_outputs(fit.columns[name]), outputs=outputs, curves=curves)
    x = torch.nn.functional.pad(check_points(fit.data), (0, 1))
    models = [model for model, _ in _recorded(Predictor(alone, WITH_CHANCE), x, range(fit.top + 1), [_EXPLORER_ROWS])]
    constants = {each.name: each for model in models for each in model.graph.initializer}
    shared = onnx.ModelProto(graph=onnx.GraphProto(initializer=constants.values()))
    for model in models:
        model.graph.ClearField("initializer")
    return [each.SerializeToString() for each in (shared, *models)]


def draws_of(fit: Fit) -> int:
    """The most draws that an output mixes."""
    return max(len(each.kept) for each in fit.sampled.values())


def within_size(fit: Fit, draws: int | None, largest: float, *remedies: str) -> Fit:
    """The fit with at most these draws, unless its Cholesky factors, which are most of a graph, exceed `largest`."""
    fit = fit if draws is None else fit.thinned(whole_number(draws, "draws", 1))
    if (size := sum(4 * each.weights.numel() * each.weights.shape[1] for each in fit.sampled.values())) > largest:
        if fitting := int(draws_of(fit) * largest / size):
            remedies += (f"at most {fitting} of its {draws_of(fit)} draws (--draws {fitting})",)
        advice = f" Keep {' or '.join(remedies)}." * bool(remedies)
        raise SettingsError(f"This model takes {size / 1e6:,.0f} MB, and the file holds {largest / 1e6:,.0f}.{advice}")
    return fit


def check_points(data: TrainingData) -> Tensor:
    """Some of the runs, where the variance cancels most, and points whose inputs each lie between two runs'."""
    generator, x = torch.Generator().manual_seed(0), data.x.cpu()
    shape = _CHECKED_OTHERS, x.shape[1]
    first, second = (x.gather(0, torch.randint(len(x), shape, generator=generator)) for _ in range(2))
    between = first.lerp(second, torch.rand(shape, generator=generator, dtype=x.dtype) / 4)
    between[:, data.labelled] = first[:, data.labelled]
    return data.with_fillers(torch.cat([x[evenly_spaced(len(x), _CHECKED_RUNS, x.device)], between]).to(data.x.device))


def _recorded(predictor: Predictor, x: Tensor, levels: Iterable[int], rows: list[int]) -> Iterator[tuple[Any, Any]]:
    """For each level, a model with a loop for each size of block, and its answers at the points `x`.

    Each is held to the function that it was recorded from. Their constants are equal if their names are.
    """
    data, trace, options = predictor.fit.data, Trace(x.shape[1]), onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    traced, refusal = predictor.for_tracing(trace.stored), "This model cannot be exported to ONNX"
    for level in levels:
        try:
            blocks = [trace.node(traced(trace.points(x[-1].repeat(k, 1) + 1), level)) for k in rows]
        except UntranslatableError as cause:
            raise SettingsError(f"{refusal}. The code of one of its terms or kernels is the cause: {cause}.") from None
        model = trace.graph.model(blocks, predictor.results)
        try:
            session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
            together, alone = (np.stack(session.run(None, {"x": own.cpu().numpy()}), -1) for own in (x, x[:1]))
        except Exception as fault:  # onnxruntime's errors have no base class of their own
            raise SettingsError(f"{refusal}, since onnxruntime cannot run its graph: {fault}") from fault
        expected = predictor(x, level).cpu().numpy()
        error = _largest(np.r_[together - expected, alone - expected[:1]], data, level)[: len(INTERVAL)].max()
        differs = f"onnxruntime's answers differ from torch's by {error:.2g} of an output's spread"
        if not error <= _FAULTY:
            raise SettingsError(f"{refusal}, since {differs}.")
        if error > TOLERANCE:
            warn(f"{differs}. The runs' covariance is so nearly singular that rounding affects both.", NumericalWarning)
        yield model, together


def _largest(errors: np.ndarray, data: TrainingData, level: int) -> np.ndarray:
    """That of each result among `(points, ..., results)` errors, as a share of an output's spread."""
    return (np.abs(errors).reshape(len(errors), data.y.shape[1], -1) / spreads(data, level)[:, None]).max((0, 1))


def spreads(data: TrainingData, level: int) -> np.ndarray:
    """Each column's standard deviation over the level's runs, or its size if it has none there."""
    y = pd.DataFrame(data.y.cpu().numpy())
    size = y.abs().max().replace(0, 1).fillna(1)
    relative = (y / size)[data.levels.cpu().numpy() == level].std(ddof=0)  # the squares of y could overflow
    return (size * relative.where(relative > 1e-10, 1)).to_numpy()


def _metadata(data: TrainingData, level: int) -> dict[str, Any]:
    ranges = torch.stack([data.input_scaling.lower, data.input_scaling.upper], 1).tolist()
    return {
        "input_names": data.input_names,
        "input_ranges": {name: ranges[k] for k, name in enumerate(data.input_names) if name not in data.categories},
        "input_labels": data.categories,
        "ignored_inputs": data.schema.lacked(level),
        "output_names": data.output_names,
        "units": data.units,
        "curves": data.curves,
        "levels": data.labels,
        "level": level,
    }
