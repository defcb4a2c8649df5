"""`to_onnx`: recording a model's predictor, checking the result in onnxruntime, and writing the files."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
import torch

from mfgp_embed.errors import SettingsError
from mfgp_embed.export.onnx.predictor import INTERVAL, MEAN, Predictor
from mfgp_embed.export.onnx.recording import check_points, check_size, draws_of, largest_errors, record, verify
from mfgp_embed.files import check_writable, write_atomically
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import check_draws

LARGEST_FILE = 2e9
"""Bytes of Cholesky factors. Protocol Buffers, in which ONNX is written, hold 2^31 bytes in all."""

# A block of points has about this many covariances with the runs, over all draws.
_BLOCK_ENTRIES = 2**19
_BLOCK_ROWS = 8, 256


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


def side_file(path: Path) -> Path:
    """Where a graph's metadata is also written, since JavaScript cannot read it from the graph."""
    return path.with_name(f"{path.name}.json")


def export_onnx(fit: Fit, path: Path, level: int, noise: bool, mean_only: bool, draws: int | None) -> Exported:
    """Write a fitted model as an ONNX graph, as `MultiFidelityGP.to_onnx` describes."""
    check_draws(draws)
    if noise and mean_only:
        raise SettingsError("A mean-only file has no standard deviation to add the noise to. Ask for one or the other.")
    _check_targets(path)
    with torch.inference_mode(False), torch.no_grad():
        predictor = Predictor(fit if draws is None else fit.thinned(int(draws)), MEAN if mean_only else INTERVAL, noise)
        metadata, points = _metadata(predictor, level), check_points(fit.data)
        if not mean_only:
            check_size(predictor.fit, LARGEST_FILE, "an ONNX file", ["only the mean (--mean-only)"])
        widest = max(len(fit.data.output_names), *(each.weights.numel() for each in predictor.fit.sampled.values()))
        [graph] = record(predictor, [level], [1, int(np.clip(_BLOCK_ENTRIES // widest, *_BLOCK_ROWS))])
        onnx.helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
        found = verify(predictor, level, content := graph.SerializeToString())
        expected = fit.mixed(lambda m: torch.column_stack([m.mean, m.sd, m.quantiles(ENDS)]), points, level, noise)
    errors = largest_errors(found - expected[..., : found.shape[-1]], fit.data, level)
    write_atomically(path, content)
    write_atomically(side_file(path), json.dumps(metadata, indent=1))
    return Exported(len(content), dict(zip(predictor.results, errors.tolist(), strict=True)), len(points))


def _check_targets(path: Path) -> None:
    if path.suffix.lower() == ".safetensors":
        raise SettingsError(f"Cannot write {path}: that is the name of a saved model. End it with .onnx.")
    check_writable(path)
    check_writable(side := side_file(path))
    if side.exists() and b'"ignored_inputs"' not in side.read_bytes():
        raise SettingsError(f"Cannot write {side} beside the graph: no export wrote the file that has this name.")


def _metadata(predictor: Predictor, level: int) -> dict[str, Any]:
    data = predictor.fit.data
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
        "noise": predictor.noise,
        "draws": draws_of(predictor.fit),
    }
