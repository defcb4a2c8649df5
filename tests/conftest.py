"""Settings for the whole suite."""

import itertools

import pytest
import torch
from hypothesis import settings

# The suite runs on several workers, and its matrices are too small to gain from threads.
torch.set_num_threads(1)

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture
def save(tmp_path):
    """Write text or bytes, exactly as given, to a new file."""
    numbers = itertools.count()

    def write(content, encoding="utf-8"):
        path = tmp_path / f"table{next(numbers)}.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
