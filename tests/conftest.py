"""Settings for the whole suite."""

import itertools

import pytest
import torch
from hypothesis import settings

from mfgp_embed.execution.tasks import Seed

SEEDS = "mfgp_embed.surrogate.training.Seed", "mfgp_embed.kernels.sampling.Seed"

# The suite runs on several workers, and its matrices are too small to gain from threads.
torch.set_num_threads(1)

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


def pytest_addoption(parser):
    parser.addoption("--chain-seed", type=int, help="give every fit other random numbers, as another processor may")


@pytest.fixture(scope="session", autouse=True)
def _other_chains(request):
    with pytest.MonkeyPatch.context() as patch:
        if (salt := request.config.getoption("--chain-seed")) is not None:
            for name in SEEDS:
                patch.setattr(name, lambda path: Seed((*path, salt)))
        yield


@pytest.fixture
def usual_chains(monkeypatch):
    """For a test that compares its fit with another process's, which `--chain-seed` does not reach."""
    for name in SEEDS:
        monkeypatch.setattr(name, Seed)


@pytest.fixture
def save(tmp_path):
    """Write text or bytes, exactly as given, to a new file."""
    numbers = itertools.count()

    def write(content, encoding="utf-8"):
        path = tmp_path / f"table{next(numbers)}.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
