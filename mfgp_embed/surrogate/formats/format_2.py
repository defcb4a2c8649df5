"""The reader of format 2, which is frozen. It is format 3 with one more field in the link."""

from typing import Any

from torch import Tensor

from mfgp_embed.surrogate.formats import format_1, format_3
from mfgp_embed.surrogate.output import FittedOutput


def read_output(
    name: str, entry: dict[str, Any], tensors: dict[str, Tensor], kernels: tuple[Any, ...] | None
) -> FittedOutput | None:
    """One output, from its entry in the header and its tensors; `None` if its parts do not fit its draws."""
    if cut := entry["model"]["link"]["fields"].pop("cut", 0):  # the stored rho of this level stands for zero
        for key in tensors.keys() & {"parameters/rho", "guide/parameters/rho"}:
            tensors[key][..., cut - 1] = 0
    entry["notes"]["rho_interval"] = format_1.plain_interval(tensors["draws/rho"])
    return format_3.read_output(name, entry, tensors, kernels)
