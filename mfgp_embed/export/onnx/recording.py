"""A predictor as the bytes of an ONNX model, and that model's answers in onnxruntime."""

from collections.abc import Sequence

import numpy as np
import onnx
import onnxruntime
import torch
from torch import Tensor

from mfgp_embed.errors import NumericalWarning, SettingsError, warn
from mfgp_embed.export.onnx.assembly import assemble
from mfgp_embed.export.onnx.operators import UntranslatableError
from mfgp_embed.export.onnx.predictor import INTERVAL, Predictor
from mfgp_embed.export.onnx.tracing import Trace
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.training_data import TrainingData

TOLERANCE = 1e-5
"""The share of an output's spread within which the runtime is expected to agree with torch."""

# No rounding explains a larger share than this.
_FAULTY = 1e-2
_CHECKED_RUNS, _CHECKED_OTHERS = 32, 96


def draws_of(fit: Fit) -> int:
    """The most draws that an output mixes."""
    return max(len(each.kept) for each in fit.sampled.values())


def check_size(fit: Fit, largest: float, holder: str, remedies: Sequence[str] = ()) -> None:
    """Refuse a fit whose Cholesky factors, which are nearly all of a graph's bytes, would take more than `largest`."""
    size = sum(4 * each.weights.numel() * each.weights.shape[1] for each in fit.sampled.values())
    if size > largest:
        if fitting := int(draws_of(fit) * largest / size):
            remedies = [*remedies, f"at most {fitting} of its {draws_of(fit)} draws (--draws {fitting})"]
        advice = f" Keep {' or '.join(remedies)}." * bool(remedies)
        raise SettingsError(f"This model takes {size / 1e6:,.0f} MB, and {holder} holds {largest / 1e6:,.0f}.{advice}")


def record(predictor: Predictor, levels: Sequence[int], rows: Sequence[int]) -> list[onnx.ModelProto]:
    """A model for each level, with a loop for each size of block. Their constants are equal if their names are."""
    trace = Trace()
    traced, point = predictor.for_tracing(trace.stored), predictor.fit.data.x.new_ones(predictor.width)
    point[: predictor.fit.data.x.shape[1]] += predictor.fit.data.x[-1]
    try:
        blocks = [[trace.node(traced(trace.points(point.repeat(k, 1)), level)) for k in rows] for level in levels]
    except UntranslatableError as error:
        raise SettingsError(
            f"This model cannot be exported to ONNX. The code of one of its terms or kernels is the cause: {error}."
        ) from None
    return [assemble(trace.graph, own, predictor.width, predictor.results) for own in blocks]


def verify(predictor: Predictor, level: int, content: bytes) -> np.ndarray:
    """Run a model at the `check_points`, and hold it to the function that it was recorded from.

    :return: its `(points, ..., results)` answers.
    """
    data, options = predictor.fit.data, onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    x = check_points(data)
    x = torch.nn.functional.pad(x, (0, predictor.width - x.shape[1]))
    try:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        together, alone = (np.stack(session.run(None, {"x": rows.cpu().numpy()}), -1) for rows in (x, x[:1]))
    except Exception as fault:  # onnxruntime's errors have no base class of their own
        raise SettingsError(
            f"This model cannot be exported, since onnxruntime cannot run its graph: {fault}"
        ) from fault
    expected = predictor(x, level).cpu().numpy()
    offsets = np.concatenate([together - expected, alone - expected[:1]])[..., : len(INTERVAL)]
    error = largest_errors(offsets, data, level).max()
    differs = f"onnxruntime's answers differ from torch's by {error:.2g} of an output's spread"
    if not error <= _FAULTY:
        raise SettingsError(f"This model cannot be exported, since {differs}.")
    if error > TOLERANCE:
        warn(
            f"{differs}. The runs' covariance is so nearly singular that both are affected by rounding.",
            NumericalWarning,
        )
    return together


def check_points(data: TrainingData) -> Tensor:
    """Some of the runs, where the variance cancels most, and points whose inputs each lie between two runs'."""
    generator, x = torch.Generator().manual_seed(0), data.x.cpu()
    shape = _CHECKED_OTHERS, x.shape[1]
    first, second = (x.gather(0, torch.randint(len(x), shape, generator=generator)) for _ in range(2))
    between = first.lerp(second, torch.rand(shape, generator=generator, dtype=x.dtype) / 4)
    between[:, data.labelled] = first[:, data.labelled]
    return data.with_fillers(torch.cat([x[evenly_spaced(len(x), _CHECKED_RUNS, x.device)], between]).to(data.x.device))


def largest_errors(offsets: np.ndarray, data: TrainingData, level: int) -> np.ndarray:
    """That of each result, among `(points, ..., results)` errors, as a share of an output's spread."""
    scale = spreads(data, level)
    return (np.abs(offsets).reshape(len(offsets), len(scale), -1) / scale[:, None]).max((0, 1))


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
