"""Format 3, which describes a model by its parts and names each hyperparameter. A new part needs no new format."""

import json
import re
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.errors import ModelFileError, SettingsError
from mfgp_embed.gp.lower_levels import LowerLevelPredictor
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.draws import Draws
from mfgp_embed.model.model import Model
from mfgp_embed.model.part import KINDS, Part
from mfgp_embed.model.terms.nonlinear_link import LinkTerm
from mfgp_embed.surrogate.curves.basis import Basis
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.scaling import InputScaling, OutputScaling
from mfgp_embed.surrogate.subspace import Subspace
from mfgp_embed.tensor_files import digest, under

_GROUPS = {"input_scaling": InputScaling, "scaling": OutputScaling, "subspace": Subspace}


def write_output(output: FittedOutput) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """One output's entry in the header, and its tensors."""
    model, runs, draws = output.model, output.runs, output.draws._asdict()
    groups = {group: getattr(output, group)._asdict() for group in _GROUPS}
    groups |= {"runs": {"x": runs.x, "y": runs.y, "levels": runs.levels, **runs.extras}}
    groups |= {"parameters": model.layout.unpack(draws.pop("vectors")), "draws": draws, "tuning": output.tuning}
    if isinstance(guide := runs.guide, LowerLevelPredictor):
        groups |= {
            "guide/parameters": guide.model.layout.unpack(guide.vector),
            "guide": {"projection": guide.projection},
        }
    tensors = {f"{group}/{name}": value for group, parts in groups.items() for name, value in parts.items()}
    tensors |= {"kept": output.kept, "weights": output.weights}
    own = {
        f.name: _encode(getattr(model, f.name), f"model/{f.name}", tensors) for f in fields(Model) if f.name != "device"
    }
    return {"model": own, "dim": output.dim, "notes": output.notes}, tensors


def read_output(
    name: str, entry: dict[str, Any], tensors: dict[str, Tensor], kernels: tuple[Any, ...] | None
) -> FittedOutput | None:
    """One output, from its entry in the header and its tensors; `None` if its parts do not fit its draws."""
    parts = {key: _decode(value, tensors, kernels) for key, value in entry["model"].items()}
    model = Model(**parts, device=tensors["kept"].device)
    runs = Runs(**under(tensors, "runs"))  # type: ignore[arg-type]
    if (vectors := _pack(model, under(tensors, "parameters"), 2)) is None:
        return None
    if model.has(LinkTerm):
        linear = model.without(LinkTerm)
        if (vector := _pack(linear, under(tensors, "guide/parameters"), 0)) is None:
            return None
        runs = runs.guided(LowerLevelPredictor(linear, runs, vector, tensors["guide/projection"]))
    groups: dict[str, Any] = {group: kind(**under(tensors, group)) for group, kind in _GROUPS.items()}
    groups |= {
        "draws": Draws(vectors, **under(tensors, "draws")),
        "kept": tensors["kept"],
        "weights": tensors["weights"],
        "tuning": under(tensors, "tuning"),
    }
    return FittedOutput(name, model, runs, dim=entry["dim"], notes=entry["notes"], **groups)


def write_curve(curve: FittedCurve) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """One curve's entry in the header, and its tensors. Its last output is `overall`."""
    tensors, entries = {f"basis/{name}": value for name, value in curve.basis._asdict().items()}, []
    tensors |= {f"weights/{k}": weights for k, weights in enumerate(curve.group_weights)}
    for k, output in enumerate([*curve.groups, curve.overall]):
        entry, own = write_output(output)
        entries.append(entry | {"name": output.name})
        tensors |= {f"{k}/{name}": value for name, value in own.items()}
    return {"logged": curve.logged, "outputs": entries}, tensors


def read_curve(
    entry: dict[str, Any], tensors: dict[str, Tensor], kernels: tuple[Any, ...] | None, read: Callable[..., Any]
) -> FittedCurve | None:
    """The inverse of `write_curve`; `None` if its parts do not fit its draws. `read` is its format's `read_output`."""
    found = [read(own["name"], own, under(tensors, str(k)), kernels) for k, own in enumerate(entry["outputs"])]
    if len(outputs := [output for output in found if output]) < len(found):
        return None
    (*groups, overall), basis = outputs, Basis(**under(tensors, "basis"))
    weights = [tensors[f"weights/{k}"] for k in range(len(groups))]
    return FittedCurve(overall.name, overall.notes["columns"], basis, entry["logged"], groups, weights, overall)


def _pack(model: Model, stored: dict[str, Tensor], batch: int) -> Tensor | None:
    """The vector from coordinates by name, each after `batch` leading axes."""
    declared = model.layout.parameters
    if {name: each.shape[batch:] for name, each in stored.items()} != {name: p.shape for name, p in declared.items()}:
        return None
    return torch.cat([stored[name].reshape(*stored[name].shape[:batch], p.size) for name, p in declared.items()], -1)


def _encode(value: Any, path: str, tensors: dict[str, Tensor]) -> Any:
    """JSON for a field of a part. A tensor goes into `tensors`, and a GPyTorch kernel is left to the reader."""
    if isinstance(value, Tensor):
        tensors[path] = value
        return {"tensor": path}
    if isinstance(value, Part):
        names: list[str] = [field.name for field in fields(value)] if is_dataclass(value) else []
        if vars(value) and not is_dataclass(value):
            raise SettingsError(f"{type(value).__name__} has attributes, so it must be a dataclass to be saved.")
        return {"part": value.kind, "fields": {n: _encode(getattr(value, n), f"{path}/{n}", tensors) for n in names}}
    if isinstance(value, torch.nn.Module) and (level := re.fullmatch(r".*/kernels/(\d+)", path)):
        return {"own_kernel": int(level[1])}
    if isinstance(value, list | tuple):
        return [_encode(each, f"{path}/{k}", tensors) for k, each in enumerate(value)]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise SettingsError(f"The field {path} cannot be saved: a {type(value).__name__} is no number, text or tensor.")


def describe(part: Part) -> str:
    """A digest of the part's class and fields. A part that could not be saved is refused."""
    tensors: dict[str, Tensor] = {}
    return digest(tensors, json.dumps(_encode(part, type(part).__name__, tensors)))


def _decode(value: Any, tensors: dict[str, Tensor], kernels: tuple[Any, ...] | None) -> Any:
    if isinstance(value, list):
        return tuple(_decode(each, tensors, kernels) for each in value)
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    if "own_kernel" in value:
        return kernels[value["own_kernel"]] if kernels else "rbf"
    if (kind := value["part"]) not in KINDS:
        remedy = "Import the module that defines it first." if "." in kind else "Upgrade mfgp-embed."
        raise ModelFileError(f"The model has the part {kind!r:.100}, which is not defined here. {remedy}")
    return KINDS[kind](**{name: _decode(each, tensors, kernels) for name, each in value["fields"].items()})
