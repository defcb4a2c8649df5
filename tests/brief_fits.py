"""A way to spend less on fits whose quality is not the subject."""

from contextlib import contextmanager
from unittest.mock import patch

from mfgp_embed.inference.mcmc.effort import EFFORTS


@contextmanager
def brief_fits():
    """Every stage of a fit runs, with few iterations, and predictions mix few draws."""
    brief = {name: each._replace(polish=2, projection_steps=2, kept=4) for name, each in EFFORTS.items()}
    with patch.dict(EFFORTS, brief):
        yield
