"""One step of Pyro's HMC on a log density that brings its own gradient."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from pyro.infer import HMC
from torch import Tensor

# Pyro draws from torch's global generator, which the threads of one worker would share.
_GLOBAL_GENERATOR = threading.Lock()


class HmcTransition(NamedTuple):
    """What happened in one step. `gradients` are those along the trajectory."""

    accepted: bool
    acceptance: float
    gradients: list[Tensor]


class _KnownGradient(torch.autograd.Function):
    """Hands Pyro's autograd a value whose gradient is already known."""

    @staticmethod
    def forward(ctx: Any, point: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * ctx.gradient, None, None


@contextmanager
def _borrow_global_generator(generator: torch.Generator) -> Iterator[None]:
    """Seed torch's global generator from `generator`, and give it back as it was."""
    device = generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    borrowed = torch.cuda.default_generators[device.index or 0] if device.type == "cuda" else torch.default_generator
    with _GLOBAL_GENERATOR:
        state = borrowed.get_state()
        borrowed.manual_seed(seed)
        try:
            yield
        finally:
            borrowed.set_state(state)


def hmc_step(
    generator: torch.Generator,
    start: Tensor,
    log_density: Callable[[Tensor], tuple[Tensor, Tensor]],
    root: Tensor,
    step_size: float,
    num_steps: int,
) -> tuple[Tensor, HmcTransition]:
    """One trajectory from `start`, accepted or rejected.

    Pyro's kernel caches its last potential and gradient, which go stale when the other block moves; a new kernel for
    each step has nothing to go stale. It works on offsets from `start`, whitened so that its mass is the identity.

    :param root: a matrix whose `root @ root.T` is the inverse mass.
    """
    gradients: list[Tensor] = []
    failed, inference = False, torch.is_inference_mode_enabled()

    def potential(sites: dict[str, Tensor]) -> Tensor:
        nonlocal failed
        offset = sites["offset"]
        if not failed:
            with torch.inference_mode(inference), torch.no_grad():
                value, gradient = log_density(torch.addmv(start, root, offset))
            failed = not math.isfinite(value + gradient.sum())
        if failed:  # the move is rejected, so the rest of the trajectory needs no work
            return _KnownGradient.apply(offset, start.new_tensor(math.inf), torch.zeros_like(start))
        gradients.append(gradient)
        return _KnownGradient.apply(offset, -value, -gradient @ root)

    kernel = HMC(
        potential_fn=potential,
        step_size=step_size,
        trajectory_length=step_size * (num_steps + 0.5),  # Pyro rounds the number of steps down
        adapt_step_size=False,
        adapt_mass_matrix=False,
    )
    with _borrow_global_generator(generator), torch.inference_mode(False), torch.enable_grad():
        kernel.initial_params = {"offset": torch.zeros_like(start)}
        kernel.setup(0)
        offset = kernel.sample(kernel.initial_params)["offset"].detach()
    transition = HmcTransition(bool(offset.any()), float(kernel.logging()["acc. prob"]), gradients[1:])
    return torch.addmv(start, root, offset), transition
