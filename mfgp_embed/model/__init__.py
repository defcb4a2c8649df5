"""The parts of the model, each with the parameters that it declares. Nothing here knows of a sampler.

The names below are all that a new term needs. docs/architecture.md has a worked example.
"""

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.profiles import RBF, DotProduct, Matern52
from mfgp_embed.model.terms.term import Inputs, Term

__all__ = ["RBF", "DotProduct", "Inputs", "Matern52", "Parameter", "Sizes", "Term", "Values"]
