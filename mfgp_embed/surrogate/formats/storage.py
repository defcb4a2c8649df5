"""The saved model: one safetensors file with a JSON header. This is what all formats have in common.

The file holds scalings and weights as they were computed, so a later release's choices cannot change a saved answer.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgp_embed import __version__
from mfgp_embed.errors import ModelFileError, SettingsError
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.settings import ModelSettings, as_list
from mfgp_embed.surrogate.curves.basis import Basis
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.formats import format_1, format_3
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.own_parts import OwnParts, per_level_kernels
from mfgp_embed.surrogate.training_data import TrainingData
from mfgp_embed.tensor_files import flattened, read_tensors, under, write_tensors

FORMAT = 3
FILE_NAME = "model.safetensors"
_READERS = {1: format_1.read_output, 2: format_3.read_output, 3: format_3.read_output}
_KIND = "mfgp-embed model"
_CHECK_ROWS = 8


def write_model(path: Path, saved: Fit) -> None:
    """Write the model to a file, or into a folder that exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_tensors(path / FILE_NAME if path.is_dir() else path, _KIND, *pack_model(saved))


def read_model(path: Path, device: torch.device, base_kernel: Any) -> Fit:
    """Read a model's file, or the one in a folder. `base_kernel` is needed if the fit had GPyTorch modules."""
    path = path / FILE_NAME if path.is_dir() else path
    return unpack_model(path, *read_tensors(path, _KIND, device, FORMAT), device, base_kernel)


def pack_model(saved: Fit) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the header of a model's file."""
    (data, described), first, curves = saved.data.stored(), saved.described[0], []
    tree: dict[str, Any] = {"data": data, "further": saved.further.stored()[0] if saved.further else {}}

    def written(outputs: list[FittedOutput], folder: str = "") -> list[dict[str, Any]]:
        found = list(map(format_3.write_output, outputs))
        tree.update({f"{folder}{k}": tensors for k, (_, tensors) in enumerate(found)})
        return [entry for entry, _ in found]

    for k, curve in enumerate(saved.curves):
        tree[f"curve {k}"] = {"basis": curve.basis._asdict(), "weights": dict(enumerate(curve.group_weights))}
        curves.append({"logged": curve.logged, "outputs": written([*curve.groups, curve.overall], f"curve {k}/")})
    own_kernels = any(isinstance(kernel, torch.nn.Module) for kernel in as_list(saved.own.base_kernel))
    if own_kernels or saved.own.terms:
        tree["kernel_check"] = _kernel_check(first)
    # A model may hold a copy of a term, and `==` cannot compare a term that has tensors among its fields.
    terms = list(map(format_3.describe, first.model.terms if saved.own.terms else ()))
    header = {
        "format": FORMAT,
        "written_by": __version__,
        "settings": saved.settings.model_dump(),
        "fidelity_order": saved.fidelity_order,
        "own_kernels": own_kernels,
        "own_terms": [terms.index(format_3.describe(term)) for term in saved.own.terms],
        "data": described,
        "outputs": written(saved.outputs),
        "curves": curves,
    }
    return flattened(tree), header


def unpack_model(
    path: Path, tensors: dict[str, Tensor], header: dict[str, Any], device: torch.device, base_kernel: Any
) -> Fit:
    """The inverse of `pack_model`, in any format. `path` is what errors call the file."""
    if header.get("own_kernels") and base_kernel is None:
        raise ModelFileError(
            f"{path} was fitted with your own GPyTorch base kernel, whose code a model file does not hold. "
            "Pass the same kernel again: MultiFidelityGP.load(path, base_kernel=...)."
        )
    try:
        return _unpack(tensors, header, device, base_kernel)
    except format_3.MismatchError:
        if "kernel_check" not in tensors:
            raise ModelFileError(f"{path} does not hold a whole model: its draws do not match its terms.") from None
        raise SettingsError(f"{path} was fitted with another base kernel or term. Use the fit's own.") from None
    except ModelFileError as error:
        raise ModelFileError(f"{path}: {error}") from None
    except (AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ModelFileError(f"{path} does not hold a whole model ({error!r:.100}).") from error


def _unpack(tensors: dict[str, Tensor], header: dict[str, Any], device: torch.device, base_kernel: Any) -> Fit:
    implied = format_1.SETTINGS if header["format"] == 1 else {}
    # A file must not be able to send a refit's data to an address of its own choosing.
    settings = ModelSettings.check(implied | header["settings"] | {"device": str(device), "scheduler": None})
    base_kernel = base_kernel if header["own_kernels"] else settings.base_kernel
    data = TrainingData(**header["data"] | under(tensors, "data"))
    further = TrainingData(**header["data"] | runs) if (runs := under(tensors, "further")) else None
    kernels, curves = per_level_kernels(base_kernel, len(data.labels)), []

    def read(entry: dict[str, Any], folder: str) -> FittedOutput:
        output = _READERS[header["format"]](entry, under(tensors, folder), kernels)
        if header["format"] < 3:  # Those releases gave the draws' plain quantiles.
            output.notes["rho_interval"] = np.quantile(output.rho_draws.cpu().numpy(), ENDS, (0, 1)).T.tolist()
        return output

    entries = enumerate(zip(data.scalars, header["outputs"], strict=True))
    outputs = [read(entry | {"name": data.output_names[column]}, str(k)) for k, (column, entry) in entries]
    for k, (name, entry) in enumerate(zip(data.curves, header.get("curves", ()), strict=True)):
        *groups, overall = (read(own, f"curve {k}/{j}") for j, own in enumerate(entry["outputs"]))
        groups = [
            replace(g, companion_weights=tensors[f"curve {k}/weights/{j}"][..., 1:]) for j, g in enumerate(groups)
        ]
        basis = Basis(**under(tensors, f"curve {k}/basis"))
        curves.append(FittedCurve(name, overall.notes["columns"], basis, entry["logged"], groups, overall))
    first = outputs[0] if outputs else curves[0].overall
    own = OwnParts(base_kernel, tuple(first.model.terms[k] for k in header.get("own_terms", ())))
    if (header["own_kernels"] or own.terms) and not _kernel_check(first).allclose(tensors["kernel_check"], 1e-6, 1e-9):
        raise format_3.MismatchError
    return Fit(settings, data, outputs, own, header["fidelity_order"], curves, further)


def _kernel_check(output: FittedOutput) -> Tensor:
    """Some prior covariances at every level, by which a user's code is known again whatever it looks like."""
    process, x = output.predictive(0), output.runs.x[:_CHECK_ROWS]
    points = [process.embed(x, level) for level in range(output.model.num_levels)]
    return torch.stack([process.between(each, each) for each in points])
