"""Settings for the whole suite."""

import torch
from hypothesis import settings

# The suite runs on several workers, and its matrices are too small to gain from threads.
torch.set_num_threads(1)

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")
