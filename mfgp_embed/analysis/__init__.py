"""What a fitted model answers: whether to trust it, what matters, how much it scatters and what to run next."""

from mfgp_embed.analysis.propagation import propagate
from mfgp_embed.analysis.scores import Validation
from mfgp_embed.analysis.sensitivity import Directions, directions
from mfgp_embed.analysis.sobol import sobol_indices
from mfgp_embed.analysis.validation import cross_validate, validate
from mfgp_embed.analysis.without_refit import leave_one_out
from mfgp_embed.next_runs.goal import SearchWarning
from mfgp_embed.next_runs.recommendation import recommend
from mfgp_embed.next_runs.suggestion import suggest
from mfgp_embed.reliability.failure import Failure, failure

__all__ = [
    "Directions",
    "Failure",
    "SearchWarning",
    "Validation",
    "cross_validate",
    "directions",
    "failure",
    "leave_one_out",
    "propagate",
    "recommend",
    "sobol_indices",
    "suggest",
    "validate",
]
