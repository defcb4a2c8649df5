"""The time of a sweep on the 85-input wing, with all chains as one batch on a device, against one processor thread.

It is meant for the owner of a GPU, and has not been run on CUDA. The default model is tuned briefly, and then every
chain goes on from there. Without `vectorize`, a CPU gives each chain a thread of its own, so the last column is the
number of cores that the device stands in for.

    python experiments/gpu_speed.py --device cuda [--chains 1 2 8 32] [--sweeps 10]
"""

import argparse
import statistics
import time

import torch
from printing import markdown
from speed import PROJECTION_STEPS, make_problem, tuned, wing_table
from threadpoolctl import threadpool_limits

from mfgp_embed.errors import SettingsError
from mfgp_embed.inference.mcmc.chain import Sampler
from mfgp_embed.inference.mcmc.target import ChainState, Phase
from mfgp_embed.surrogate.devices import resolve_device


def seconds_per_sweep(device: torch.device, counts: list[int], warmup: int, sweeps: int) -> list[float]:
    """The median for each number of chains. The first sweep at each is left out, since it allocates memory."""
    sampler = Sampler(make_problem(wing_table(), device), PROJECTION_STEPS)
    generator = torch.Generator(device).manual_seed(0)
    one, found = tuned(sampler, generator, warmup), []
    for chains in counts:
        state, seconds = ChainState(*(each.repeat_interleave(chains, 0) for each in one)), []
        for _ in range(sweeps + 1):
            start = time.perf_counter()
            state, acceptance = sampler.sweep(generator, state, Phase(warmup, warmup))
            acceptance.cpu()  # waits for the device to finish
            seconds.append(time.perf_counter() - start)
        found.append(statistics.median(seconds[1:]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--chains", type=int, nargs="+", default=[1, 2, 8, 32])
    parser.add_argument("--warmup", type=int, default=20)
    parser.add_argument("--sweeps", type=int, default=10)
    given = parser.parse_args()
    try:
        device = resolve_device(given.device)
    except SettingsError as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    with threadpool_limits(1):
        [alone] = seconds_per_sweep(torch.device("cpu"), [1], given.warmup, given.sweeps)
        batches = seconds_per_sweep(device, given.chains, given.warmup, given.sweeps)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "one processor thread"
    print(f"On {name}, with torch {torch.__version__}:\n")
    rows = [
        [chains, own, chains * alone, chains * alone / own] for chains, own in zip(given.chains, batches, strict=True)
    ]
    print(markdown(["chains", "seconds a sweep", "one by one on the CPU", "speed-up"], rows))


if __name__ == "__main__":
    main()
