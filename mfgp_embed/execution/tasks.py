"""Work as batches of independent tasks, so that one description of a fit runs anywhere and can be replayed.

A procedure is a generator: it yields a batch, is sent the batch's results, and in the end returns its answer. A task
is a pure function of its arguments, which is why a fit depends neither on the number of workers nor on a resume.
"""

import hashlib
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

Result = dict[str, Tensor]


@dataclass(frozen=True)
class Task:
    """A call of a module-level function that returns named tensors."""

    function: Callable[..., Result]
    args: tuple[Any, ...]

    def __call__(self) -> Result:
        with _one_thread():
            result = self.function(*self.args)
        # Fresh storage, since BLAS rounds differently at another alignment and a checkpoint would not keep a view's.
        return {name: value.detach().clone(memory_format=torch.contiguous_format) for name, value in result.items()}


class Batch(NamedTuple):
    """Tasks that may run at once, and what a progress bar should say meanwhile."""

    tasks: list[Task]
    stage: str
    done: int = 0
    total: int | None = None


_Answer = TypeVar("_Answer")
Procedure = Generator[Batch, list[Result], _Answer]


class Seed(NamedTuple):
    """A tree of independent random streams: `seed.child("chain", 1).generator(device)`."""

    path: tuple[int | str, ...]

    def child(self, *names: int | str) -> "Seed":
        """The stream with these names below this one."""
        return Seed((*self.path, *names))

    def generator(self, device: torch.device) -> torch.Generator:
        """A new generator at the start of this stream."""
        digest = hashlib.sha256(repr(self.path).encode()).digest()
        return torch.Generator(device).manual_seed(int.from_bytes(digest[:7]))


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """The search is slow, so it is repeated only when the number of modules changes: an import may bring a BLAS."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_thread() -> Iterator[None]:
    """Workers must not oversubscribe the cores, and sums must not depend on the number of threads."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools(len(sys.modules)).limit(limits=1):
            yield
    finally:
        torch.set_num_threads(threads)
