"""Recording a model's predictor, checking the result in onnxruntime, and writing the file."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.errors import NumericalWarning, SettingsError, import_extra
from mfgp_embed.export.onnx.predictor import Predictor
from mfgp_embed.files import check_writable, write_atomically
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import check_draws
from mfgp_embed.surrogate.training_data import TrainingData

LARGEST_FILE = 2**31 - 1
"""Protocol Buffers, in which ONNX is written, can hold no more bytes than this."""
TOLERANCE = 1e-5
"""The share of an output's spread within which the runtime is expected to agree with torch."""

# No rounding explains a larger share than this.
_FAULTY = 1e-2
_CHECKED_RUNS, _CHECKED_OTHERS = 32, 96
# A block of points has about this many covariances with the runs, over all draws.
_BLOCK_ENTRIES = 2**19
_BLOCK_ROWS = 8, 256


class Exported(NamedTuple):
    """What `to_onnx` wrote.

    :param size: of the file, in bytes.
    :param errors: for `mean`, and for `sd` if the file has it, the largest difference from `predict`, as a share of
        the standard deviation of the output's runs.
    :param points: the number of points at which the errors were measured.
    """

    size: int
    errors: dict[str, float]
    points: int


def export_onnx(fit: Fit, path: Path, level: int, noise: bool, mean_only: bool, draws: int | None) -> Exported:
    """Write a fitted model as an ONNX graph, as `MultiFidelityGP.to_onnx` describes."""
    check_draws(draws)
    if noise and mean_only:
        raise SettingsError("A mean-only file has no standard deviation to add the noise to. Ask for one or the other.")
    if path.suffix.lower() == ".safetensors":
        raise SettingsError(f"Cannot write {path}: that is the name of a saved model. End it with .onnx.")
    check_writable(path)
    import_extra("onnx", "onnx")
    import_extra("onnxruntime", "onnx")
    with torch.inference_mode(False), torch.no_grad():
        predictor = Predictor(fit if draws is None else fit.thinned(int(draws)), level, noise, mean_only)
        content = _record(predictor)
        points = check_points(fit.data)
        found, scale = _run(content, points), spreads(fit.data, level)
        expected = np.stack(list(fit.moments(points, level, noise)), -1)
        errors = _errors(found, expected[..., : found.shape[-1]], scale)
        # An approximate file is held to the function that it was recorded from.
        _check((_errors(found, predictor(points).cpu().numpy(), scale) if mean_only or draws else errors).max())
    write_atomically(path, content)
    return Exported(len(content), dict(zip(predictor.results, errors.tolist(), strict=True)), len(points))


def check_points(data: TrainingData) -> Tensor:
    """Some of the runs, where the variance cancels most, and points whose inputs each lie between two runs'."""
    generator, x = torch.Generator().manual_seed(0), data.x.cpu()
    shape = _CHECKED_OTHERS, x.shape[1]
    first, second = (x.gather(0, torch.randint(len(x), shape, generator=generator)) for _ in range(2))
    between = first.lerp(second, torch.rand(shape, generator=generator, dtype=x.dtype) / 4)
    between[:, data.labelled] = first[:, data.labelled]
    return data.with_fillers(torch.cat([x[evenly_spaced(len(x), _CHECKED_RUNS, x.device)], between]).to(data.x.device))


def spreads(data: TrainingData, level: int) -> np.ndarray:
    """Each column's standard deviation over the level's runs, or else over all runs, or else its size, or else 1."""
    y = np.ma.masked_invalid(data.y.cpu().numpy())
    size = np.abs(y).max(0).filled(0)
    found = np.where(size > 0, size, 1.0)
    relative = y / found
    for rows in slice(None), data.levels.cpu().numpy() == level:
        own = relative[rows].std(0).filled(0) if len(relative[rows]) else 0.0
        found = np.where(own > 1e-10, own * size, found)  # any less is rounding
    return found


def _record(predictor: Predictor) -> bytes:
    from onnx import helper

    from mfgp_embed.export.onnx.assembly import assemble
    from mfgp_embed.export.onnx.operators import UntranslatableError
    from mfgp_embed.export.onnx.tracing import Trace

    data, weights = predictor.fit.data, [each.weights for each in predictor.fit.sampled.values()]
    if not predictor.mean_only:  # known before any factorisation is spent on it
        _check_size(sum(4 * each.numel() * each.shape[-1] for each in weights), predictor)
    widest = max(len(data.output_names), *(each.numel() for each in weights))
    rows = int(np.clip(_BLOCK_ENTRIES // widest, *_BLOCK_ROWS))
    trace = Trace()
    traced = predictor.for_tracing(trace.stored)

    def result(count: int) -> Any:
        return trace.node(traced(trace.points(data.x[-1].repeat(count, 1) + 1)))

    try:
        single, block = result(1), result(rows)
    except UntranslatableError as error:
        raise SettingsError(
            f"This model cannot be exported to ONNX. The code of one of its terms or kernels is the cause: {error}."
        ) from None
    constants = [node.value for node in trace.graph.needed_for(single, block) if node.value is not None]
    _check_size(sum(each.nbytes for each in constants), predictor)
    graph = assemble(trace.graph, single, block, data.x.shape[1], predictor.results)
    helper.set_model_props(graph, {key: json.dumps(value) for key, value in _metadata(predictor).items()})
    return graph.SerializeToString()


def _check_size(size: int, predictor: Predictor) -> None:
    if size > 0.98 * LARGEST_FILE:  # the operators and the metadata take the rest
        most = max(len(each.kept) for each in predictor.fit.sampled.values())
        fitting = int(most * 0.9 * LARGEST_FILE / size)
        remedies = ["the mean only (--mean-only)"] * (not predictor.mean_only)
        remedies += [f"at most {fitting} of its {most} draws (--draws {fitting})"] * (fitting > 0)
        advice = f" Export {' or '.join(remedies)}." if remedies else ""
        raise SettingsError(f"This model would take {size / 1e9:.2g} GB, and an ONNX file holds at most 2 GB.{advice}")


def _metadata(predictor: Predictor) -> dict[str, Any]:
    data = predictor.fit.data
    ranges = torch.stack([data.input_scaling.lower, data.input_scaling.upper], 1).tolist()
    return {
        "input_names": data.input_names,
        "input_ranges": {name: ranges[k] for k, name in enumerate(data.input_names) if name not in data.categories},
        "input_labels": data.categories,
        "ignored_inputs": data.schema.lacked(predictor.level),
        "output_names": data.output_names,
        "units": data.units,
        "curves": data.curves,
        "levels": data.labels,
        "level": predictor.level,
        "noise": predictor.noise,
        "draws": max(len(each.kept) for each in predictor.fit.sampled.values()),
    }


def _run(content: bytes, points: Tensor) -> np.ndarray:
    """`(2, points, ..., results)` answers of the loop over blocks, and with the first from that over single points."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    x = points.cpu().numpy()
    try:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        together, alone = (np.stack(session.run(None, {"x": rows}), -1) for rows in (x, x[:1]))
    except Exception as error:  # onnxruntime's errors have no base class of their own
        raise SettingsError(
            f"This model cannot be exported, since onnxruntime cannot run its graph: {error}"
        ) from error
    return np.stack([together, np.concatenate([alone, together[1:]])])


def _errors(found: np.ndarray, expected: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The largest error of each result."""
    found = found.reshape(*found.shape[:2], len(scale), -1)
    errors = np.abs(found - expected.reshape(found.shape[1:]))
    return (errors / scale[:, None]).max((0, 1, 2))


def _check(error: float) -> None:
    differs = f"onnxruntime's answers differ from torch's by {error:.2g} of an output's spread"
    if not error <= _FAULTY:
        raise SettingsError(f"This model cannot be exported, since {differs}.")
    if error > TOLERANCE:
        message = f"{differs}. The runs' covariance is so nearly singular that both are affected by rounding."
        warnings.warn(message, NumericalWarning, stacklevel=4)
