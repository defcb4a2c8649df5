"""Uncertain inputs as engineers state them, read in one place for analyses, studies and calibration."""

from mfgp_embed.uncertain.joint import UncertainInputs, read_inputs
from mfgp_embed.uncertain.marginals import Marginal
from mfgp_embed.uncertain.reading import read_marginal

__all__ = ["Marginal", "UncertainInputs", "read_inputs", "read_marginal"]
