"""The saved model: one safetensors file with a JSON header. docs/saved-models.md states the format.

The file holds scalings and weights as they were computed, so a later release's choices cannot change a saved answer.
"""

from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed import __version__
from mfgp_embed.errors import ModelFileError, SettingsError
from mfgp_embed.gp.model import Model
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.draws import Draws
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.own_kernels import per_level_kernels
from mfgp_embed.surrogate.problems import TrainingData
from mfgp_embed.surrogate.scaling import InputScaling, OutputScaling
from mfgp_embed.surrogate.subspace import Subspace
from mfgp_embed.tensor_files import read_tensors, write_tensors

FORMAT = 1
FILE_NAME = "model.safetensors"
_KIND = "mfgp-embed model"
_GROUPS = {"input_scaling": InputScaling, "scaling": OutputScaling, "draws": Draws, "subspace": Subspace}
_DATA_TENSORS = ("x", "y", "levels")
_CHECK_ROWS = 8


class Saved(NamedTuple):
    """All that a fitted estimator holds."""

    settings: ModelSettings
    data: TrainingData
    outputs: list[FittedOutput]
    base_kernel: Any
    fidelity_order: list[Any] | None


def _file(path: Path) -> Path:
    return path / FILE_NAME if path.is_dir() else path


def write_model(path: Path, saved: Saved) -> None:
    """Write the model to a file, or into a folder that exists."""
    data, entries = saved.data, []
    tensors = {f"data/{name}": getattr(data, name) for name in _DATA_TENSORS}
    for k, output in enumerate(saved.outputs):
        groups = {group: getattr(output, group)._asdict() for group in _GROUPS} | {"runs": vars(output.runs)}
        tensors |= {f"{k}/{group}/{name}": value for group, parts in groups.items() for name, value in parts.items()}
        tensors |= {f"{k}/kept": output.kept, f"{k}/weights": output.weights}
        model = {
            f.name: getattr(output.model, f.name) for f in fields(Model) if f.name not in ("device", "base_kernels")
        }
        entries.append({"model": model, "notes": output.notes})
    own_kernels = not all(isinstance(kernel, str) for kernel in saved.outputs[0].model.base_kernels or ())
    if own_kernels:
        tensors["kernel_check"] = _kernel_check(saved.outputs[0])
    header = {
        "format": FORMAT,
        "written_by": __version__,
        "settings": saved.settings.model_dump(),
        "fidelity_order": saved.fidelity_order,
        "own_kernels": own_kernels,
        "data": {f.name: getattr(data, f.name) for f in fields(data) if f.name not in _DATA_TENSORS},
        "outputs": entries,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_tensors(_file(path), _KIND, tensors, header)


def read_model(path: Path, device: torch.device, base_kernel: Any) -> Saved:
    """Read a model's file, or the one in a folder. `base_kernel` is needed if the fit had GPyTorch modules."""
    path = _file(path)
    tensors, header = read_tensors(path, _KIND, device, FORMAT)
    if header.get("own_kernels") and base_kernel is None:
        raise ModelFileError(
            f"{path} was fitted with your own GPyTorch base kernel, whose code a model file does not hold. "
            "Pass the same kernel again: MultiFidelityGP.load(path, base_kernel=...)."
        )
    try:
        settings = ModelSettings.check(header["settings"] | {"device": str(device)})
        base_kernel = base_kernel if header["own_kernels"] else settings.base_kernel
        data = TrainingData(**header["data"] | _group(tensors, "data"))
        kernels = per_level_kernels(base_kernel, len(data.labels))
        outputs = [
            _output(name, entry, _group(tensors, str(k)), device, kernels)
            for k, (name, entry) in enumerate(zip(data.output_names, header["outputs"], strict=True))
        ]
        fits = all(output.model.size == output.draws.vectors.shape[-1] for output in outputs)
        if fits and header["own_kernels"]:
            fits = torch.allclose(_kernel_check(outputs[0]), tensors["kernel_check"], rtol=1e-6, atol=1e-9)
        saved = Saved(settings, data, outputs, base_kernel, header["fidelity_order"])
    except (LookupError, TypeError, ValueError) as error:
        raise ModelFileError(f"{path} does not hold a whole model ({error!r:.100}).") from error
    if not fits:
        raise SettingsError(f"{path} was fitted with another base kernel than this one. Pass the fit's own.")
    return saved


def _kernel_check(output: FittedOutput) -> Tensor:
    """Some prior covariances at every level, by which a user's kernel is known again whatever its code looks like."""
    process, x = output.predictive(0), output.runs.x[:_CHECK_ROWS]
    return torch.stack([process.prior(x, level, x, level) for level in range(output.model.num_levels)])


def _group(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.split("/", 1)[1]: value for name, value in tensors.items() if name.startswith(f"{prefix}/")}


def _output(
    name: str, entry: dict[str, Any], tensors: dict[str, Tensor], device: torch.device, kernels: tuple[Any, ...] | None
) -> FittedOutput:
    rho = entry["model"]["fixed_rho"]
    model = Model(
        **entry["model"] | {"fixed_rho": None if rho is None else tuple(rho)}, device=device, base_kernels=kernels
    )
    groups: dict[str, Any] = {
        group: kind(**_group(tensors, group)) for group, kind in (_GROUPS | {"runs": Runs}).items()
    }
    return FittedOutput(name, model, kept=tensors["kept"], weights=tensors["weights"], notes=entry["notes"], **groups)
