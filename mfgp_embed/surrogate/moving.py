"""A copy of a fit on another device."""

import io
import pickle
from types import FunctionType
from typing import Any, TypeVar

import torch

T = TypeVar("T")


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
