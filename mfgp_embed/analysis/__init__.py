"""What a fitted model answers: whether to trust it, what matters, how much it scatters and what to run next."""

import torch

from mfgp_embed.analysis.next_runs import suggestion
from mfgp_embed.analysis.propagation import propagate
from mfgp_embed.analysis.scores import Validation
from mfgp_embed.analysis.sensitivity import Directions, directions
from mfgp_embed.analysis.sobol import sobol_indices
from mfgp_embed.analysis.validation import cross_validate, validate

# The search needs autograd, whatever mode the caller is in. Pickle finds a function through its module.
suggest = torch.inference_mode(False)(suggestion.suggest)
suggest.__module__ = __name__

__all__ = [
    "Directions",
    "Validation",
    "cross_validate",
    "directions",
    "propagate",
    "sobol_indices",
    "suggest",
    "validate",
]
