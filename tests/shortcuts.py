"""Ways to spend less on fits and analyses where their precision is not the subject."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from mfgp_embed.inference.mcmc.effort import EFFORTS

_FEWER_SAMPLES = {
    "mfgp_embed.analysis.activity._BLOCKS": 2,
    "mfgp_embed.analysis.activity._POINTS_PER_BLOCK": 512,
    "mfgp_embed.analysis.sobol._BLOCKS": 8,
    "mfgp_embed.analysis.sobol._MOST_DEFAULT_ROWS": 32,
    "mfgp_embed.reliability.strata._ROUNDS": 2,
    "mfgp_embed.reliability.importance._MOST_ROUNDS": 1,
}


@contextmanager
def few_samples():
    """Every analysis runs in full, on fewer samples."""
    with ExitStack() as stack:
        for name, value in _FEWER_SAMPLES.items():
            stack.enter_context(patch(name, value))
        yield


@contextmanager
def brief_fits():
    """Every stage of a fit runs, with few iterations, and predictions mix few draws."""
    brief = {name: each._replace(polish=2, projection_steps=2, kept=4) for name, each in EFFORTS.items()}
    with patch.dict(EFFORTS, brief):
        yield
