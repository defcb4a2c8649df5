"""The default fit of the 85-input turbine's efficiency on a device, beside the same fit on all the processor's cores.

`make gpu` runs it after the CUDA tests. Each row is printed as it comes. Times include starting workers or the device.

    python experiments/gpu_speed.py [--device cuda] [--chains 4 32]
"""

import argparse
import time

import numpy as np
import torch
from printing import markdown
from scoring import error

from mfgp_embed import MultiFidelityGP
from mfgp_embed.datasets import turbine
from mfgp_embed.errors import SettingsError
from mfgp_embed.surrogate.devices import resolve_device

OUTPUTS = ["efficiency", "reaction"]


def measure(device: str, chains: int) -> list[object]:
    """The seconds of a fit and of a prediction of the test runs, and that prediction's error and coverage."""
    train, test = turbine()
    inputs, truth = [name for name in train if name not in {*OUTPUTS, "fidelity"}], test[OUTPUTS[0]]
    start = time.perf_counter()
    model = MultiFidelityGP(device=device, chains=chains).fit(train[inputs], train[OUTPUTS[0]], train["fidelity"])
    fitted = time.perf_counter()
    mean, _, lower, upper = model.predict_interval(test[inputs], noise=True)
    covered = float(np.mean((lower <= truth) & (truth <= upper)))
    row = [device, chains, fitted - start, time.perf_counter() - fitted, error(mean, truth), covered]
    print(*row, flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--chains", type=int, nargs="+", default=[4, 32], help="the processor runs only the first")
    given = parser.parse_args()
    try:
        device = resolve_device(given.device)
    except SettingsError as fault:
        parser.error(str(fault))
    print(f"torch {torch.__version__} on {torch.cuda.get_device_name(device) if device.type == 'cuda' else device}")
    rows = [measure("cpu", given.chains[0]), *(measure(given.device, chains) for chains in given.chains)]
    print(markdown(["device", "chains", "fit, s", "prediction, s", "error", "coverage"], rows))


if __name__ == "__main__":
    main()
