"""The devices that a fit can run on, and a copy of a fit on another one."""

import io
import pickle
from types import FunctionType
from typing import Any, TypeVar

import torch

from mfgp_embed.errors import SettingsError

T = TypeVar("T")


def resolve_device(name: str | torch.device) -> torch.device:
    """The device, if it exists here and computes in float64."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise SettingsError(f"Bad value {name!r} for 'device': use 'cpu', 'cuda' or 'cuda:N'.") from error
    if device.type not in ("cpu", "cuda"):
        raise SettingsError(f"The device {name!r} is not supported: use 'cpu', 'cuda' or 'cuda:N'.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise SettingsError(
            f"The device {name!r} is not available: torch {torch.__version__} finds {torch.cuda.device_count()} CUDA "
            "devices. Use the device 'cpu', or install a CUDA build of torch on a machine with a GPU."
        )
    return torch.device("cuda", device.index or 0) if device.type == "cuda" else torch.device("cpu")


@torch.inference_mode(False)
def copy_to(value: T, device: torch.device) -> T:
    """A deep copy in which every tensor is on `device`, and every record of a device names it.

    Pickle walks the objects, so no part of a model needs code of its own for this. Nothing leaves the process.
    """
    kept: dict[int, tuple[Any, Any]] = {}  # The original is held too, so that its id is not used again.

    def moved(part: Any) -> Any:
        if isinstance(part, torch.nn.Parameter):
            return torch.nn.Parameter(part.detach().to(device), part.requires_grad)
        if isinstance(part, torch.Tensor):
            return part.to(device)
        return device if isinstance(part, torch.device) else part

    class Writer(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            # Classes and functions pass as they are, since a user's kernel may have local ones.
            if not isinstance(part, torch.Tensor | torch.device | type | FunctionType):
                return None
            if id(part) not in kept:
                kept[id(part)] = part, moved(part)
            return id(part)

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return kept[key][1]

    stream = io.BytesIO()
    Writer(stream).dump(value)
    stream.seek(0)
    return Reader(stream).load()
