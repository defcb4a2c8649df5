"""An output in format 3, which describes a model by its parts and names each hyperparameter.

A new part needs no new format. Format 2 differs only in one more field of the link, so it is read here too.
"""

import json
import re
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
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.scaling import InputScaling, OutputScaling
from mfgp_embed.surrogate.subspace import Subspace
from mfgp_embed.tensor_files import digest, flattened, under

_RECORDS = {"input_scaling": InputScaling, "scaling": OutputScaling, "subspace": Subspace}


class MismatchError(Exception):
    """A file's draws are not those of its model's parts, as when `load` is given another kernel."""


def write_output(output: FittedOutput) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """One output's entry in the header, and its tensors."""
    model, runs, draws = output.model, output.runs, output.draws._asdict()
    tree = {name: getattr(output, name)._asdict() for name in _RECORDS}
    tree |= {"runs": {"x": runs.x, "y": runs.y, "levels": runs.levels, **runs.extras}, "tuning": output.tuning}
    tree |= {"parameters": model.layout.unpack(draws.pop("vectors")), "draws": draws}
    if isinstance(guide := runs.guide, LowerLevelPredictor):
        tree["guide"] = {"parameters": guide.model.layout.unpack(guide.vector), "projection": guide.projection}
    tensors = flattened(tree | {"kept": output.kept, "weights": output.weights})
    names = [field.name for field in fields(Model) if field.name != "device"]
    parts = {name: _encode(getattr(model, name), f"model/{name}", tensors) for name in names}
    return {"name": output.name, "model": parts, "dim": output.dim, "notes": output.notes}, tensors


def read_output(entry: dict[str, Any], tensors: dict[str, Tensor], kernels: tuple[Any, ...] | None) -> FittedOutput:
    """The inverse of `write_output`, with the user's kernel for each level."""
    if cut := entry["model"]["link"]["fields"].pop("cut", 0):  # In format 2, this level's stored rho stands for zero.
        for key in tensors.keys() & {"parameters/rho", "guide/parameters/rho"}:
            tensors[key][..., cut - 1] = 0
    parts = {key: _decode(value, tensors, kernels) for key, value in entry["model"].items()}
    model = Model(**parts, device=tensors["kept"].device)
    runs = Runs(**under(tensors, "runs"))  # type: ignore[arg-type]
    draws = Draws(_pack(model, under(tensors, "parameters"), 2), **under(tensors, "draws"))
    if model.has(LinkTerm):
        vector = _pack(linear := model.without(LinkTerm), under(tensors, "guide/parameters"), 0)
        runs = runs.guided(LowerLevelPredictor(linear, runs, vector, tensors["guide/projection"]))
    return assemble(entry, tensors, model, runs, draws)


def assemble(entry: dict[str, Any], tensors: dict[str, Tensor], model: Model, runs: Runs, draws: Draws) -> FittedOutput:
    """An output, with the rest of its fields from the places that they have in every format."""
    rest: dict[str, Any] = {name: kind(**under(tensors, name)) for name, kind in _RECORDS.items()}
    rest |= {"kept": tensors["kept"], "weights": tensors["weights"], "tuning": under(tensors, "tuning")}
    return FittedOutput(entry["name"], model, runs, dim=entry["dim"], draws=draws, notes=entry["notes"], **rest)


def _pack(model: Model, stored: dict[str, Tensor], batch: int) -> Tensor:
    """The vector from coordinates by name, each after `batch` leading axes."""
    declared = model.layout.parameters
    if {name: each.shape[batch:] for name, each in stored.items()} != {name: p.shape for name, p in declared.items()}:
        raise MismatchError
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
