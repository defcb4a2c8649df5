"""Tensors and a JSON header in one safetensors file, with a checksum. Reading one never runs code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from mfgp_embed.errors import ModelFileError
from mfgp_embed.files import write_atomically

# The largest real header, with a prior of 2,000 inputs by 500 directions, is smaller than this.
MAX_HEADER = 25_000_000


def digest(tensors: Mapping[str, Tensor], text: str) -> str:
    """The SHA-256 of some text and of named tensors' types, shapes and values."""
    total = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        array = tensors[name].detach().cpu().numpy()
        total.update(f"{name}{array.dtype.name}{list(array.shape)}".encode())
        total.update(array.tobytes())
    return total.hexdigest()


def under(tensors: Mapping[str, Tensor], folder: str) -> dict[str, Tensor]:
    """The tensors whose names begin with `folder` and a slash, by the rest of their names."""
    return {name.removeprefix(f"{folder}/"): value for name, value in tensors.items() if name.startswith(f"{folder}/")}


def flattened(tree: Mapping[Any, Any], prefix: str = "") -> dict[str, Tensor]:
    """The tensors in nested mappings, by their keys joined with slashes."""
    tensors: dict[str, Tensor] = {}
    for key, each in tree.items():
        tensors |= {f"{prefix}{key}": each} if isinstance(each, Tensor) else flattened(each, f"{prefix}{key}/")
    return tensors


def write_tensors(path: Path, kind: str, tensors: Mapping[str, Tensor], header: Mapping[str, Any]) -> None:
    """Write the file atomically. `kind` says what it is, such as 'mfgp-embed model'."""
    text = json.dumps(header, allow_nan=False)
    own = {name: value.detach().cpu().clone(memory_format=torch.contiguous_format) for name, value in tensors.items()}
    write_atomically(path, save(own, {"kind": kind, "header": text, "sha256": digest(own, text)}))


def read_tensors(
    path: Path, kind: str, device: torch.device, newest_format: int | None = None
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read a file of this kind.

    :param newest_format: refuse a header with a higher `format`, before anything else is assumed about the file.
    """
    if not path.is_file():
        raise ModelFileError(f"There is no {kind} at {path}.")
    try:
        with safe_open(path, framework="pt", device="cpu") as file:
            metadata = file.metadata() or {}
            if metadata.get("kind") != kind:
                raise ModelFileError(f"{path} is a safetensors file, but not an {kind}.")
            if len(metadata["header"]) > MAX_HEADER:
                raise ModelFileError(f"{path} has a header of more than {MAX_HEADER:,} characters, which is the limit.")
            header = dict(json.loads(metadata["header"]))
            if newest_format is not None and header["format"] > newest_format:
                raise ModelFileError(
                    f"{path} has format {header['format']}, which is newer than this release reads "
                    f"({newest_format}). Upgrade mfgp-embed."
                )
            names = file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
        if digest(tensors, metadata["header"]) != metadata["sha256"]:
            raise ModelFileError(f"{path} is damaged: its contents do not match its checksum.")
    except ModelFileError:
        raise
    except (SafetensorError, LookupError, TypeError, ValueError, RecursionError) as error:
        raise ModelFileError(f"{path} is truncated, damaged or not an {kind} ({error!s:.100}).") from error
    return {name: value.to(device, copy=True) for name, value in tensors.items()}, header
