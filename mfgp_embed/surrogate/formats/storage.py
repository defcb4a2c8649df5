"""The saved model: one safetensors file with a JSON header. This is what all formats have in common.

The file holds scalings and weights as they were computed, so a later release's choices cannot change a saved answer.
"""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mfgp_embed import __version__
from mfgp_embed.errors import ModelFileError, SettingsError
from mfgp_embed.model.terms.term import Term
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.formats import format_1, format_2, format_3
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.own_parts import OwnParts, per_level_kernels
from mfgp_embed.surrogate.training_data import TrainingData
from mfgp_embed.tensor_files import read_tensors, under, write_tensors

FORMAT = 3
FILE_NAME = "model.safetensors"
_READERS = {1: format_1.read_output, 2: format_2.read_output, 3: format_3.read_output}
_KIND = "mfgp-embed model"
_CHECK_ROWS = 8


def _file(path: Path) -> Path:
    return path / FILE_NAME if path.is_dir() else path


def write_model(path: Path, saved: Fit) -> None:
    """Write the model to a file, or into a folder that exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_tensors(_file(path), _KIND, *pack_model(saved))


def pack_model(saved: Fit) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the header of a model's file."""
    data, first = saved.data, saved.described[0]
    own, described = data.stored()
    tensors = {f"data/{name}": value for name, value in own.items()}
    if saved.further is not None:
        tensors |= {f"further/{name}": value for name, value in saved.further.stored()[0].items()}
    outputs, curves = list(map(format_3.write_output, saved.outputs)), list(map(format_3.write_curve, saved.curves))
    for prefix, written in (("", outputs), ("curve ", curves)):
        tensors |= {f"{prefix}{k}/{name}": value for k, (_, own) in enumerate(written) for name, value in own.items()}
    own_kernels = any(
        isinstance(kernel, torch.nn.Module)
        for kernel in per_level_kernels(saved.own.base_kernel, len(data.labels)) or ()
    )
    if own_kernels or saved.own.terms:
        tensors["kernel_check"] = _kernel_check(first)
    header = {
        "format": FORMAT,
        "written_by": __version__,
        "settings": saved.settings.model_dump(),
        "fidelity_order": saved.fidelity_order,
        "own_kernels": own_kernels,
        "own_terms": [_position(term, first) for term in saved.own.terms],
        "data": described,
        "outputs": [entry for entry, _ in outputs],
        "curves": [entry for entry, _ in curves],
    }
    return tensors, header


def read_model(path: Path, device: torch.device, base_kernel: Any) -> Fit:
    """Read a model's file, or the one in a folder. `base_kernel` is needed if the fit had GPyTorch modules."""
    return unpack_model(_file(path), *read_tensors(_file(path), _KIND, device, FORMAT), device, base_kernel)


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
        implied = format_1.SETTINGS if header["format"] == 1 else {}
        # A file must not be able to send a refit's data to an address of its own choosing.
        settings = ModelSettings.check(implied | header["settings"] | {"device": str(device), "scheduler": None})
        base_kernel = base_kernel if header["own_kernels"] else settings.base_kernel
        data = TrainingData(**header["data"] | under(tensors, "data"))
        further = TrainingData(**header["data"] | own_runs) if (own_runs := under(tensors, "further")) else None
        kernels, read_output = per_level_kernels(base_kernel, len(data.labels)), _READERS[header["format"]]
        found = [
            read_output(data.output_names[column], entry, under(tensors, str(k)), kernels)
            for k, (column, entry) in enumerate(zip(data.scalars, header["outputs"], strict=True))
        ]
        of_curves = [
            format_3.read_curve(entry, under(tensors, f"curve {k}"), kernels, read_output)
            for k, (_, entry) in enumerate(zip(data.curves, header.get("curves", ()), strict=True))
        ]
        outputs, curves = [each for each in found if each], [each for each in of_curves if each]
        has_own = header["own_kernels"] or header.get("own_terms")
        if all(found) and all(of_curves):
            first = outputs[0] if outputs else curves[0].overall
            if not has_own or torch.allclose(_kernel_check(first), tensors["kernel_check"], rtol=1e-6, atol=1e-9):
                own = OwnParts(base_kernel, tuple(first.model.terms[k] for k in header.get("own_terms", ())))
                return Fit(settings, data, outputs, own, header["fidelity_order"], curves, further)
    except ModelFileError as error:
        raise ModelFileError(f"{path}: {error}") from None
    except (AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ModelFileError(f"{path} does not hold a whole model ({error!r:.100}).") from error
    if not has_own:
        raise ModelFileError(f"{path} does not hold a whole model: its draws do not match its terms.")
    raise SettingsError(f"{path} was fitted with another base kernel or term than this one. Use the fit's own.")


def _position(term: Term, output: FittedOutput) -> int:
    """A model may hold a copy of the term, and `==` cannot compare a term that has tensors among its fields."""
    return next(k for k, each in enumerate(output.model.terms) if format_3.describe(each) == format_3.describe(term))


def _kernel_check(output: FittedOutput) -> Tensor:
    """Some prior covariances at every level, by which a user's code is known again whatever it looks like."""
    process, x = output.predictive(0), output.runs.x[:_CHECK_ROWS]
    points = [process.embed(x, level) for level in range(output.model.num_levels)]
    return torch.stack([process.between(each, each) for each in points])
