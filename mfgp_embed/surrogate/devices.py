"""The devices that a fit can run on."""

import torch

from mfgp_embed.errors import SettingsError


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
