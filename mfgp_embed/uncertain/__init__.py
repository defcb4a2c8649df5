"""Uncertain inputs as engineers state them, read in one place for analyses, studies and calibration."""

from mfgp_embed.uncertain.joint import UncertainInputs, read_inputs

__all__ = ["UncertainInputs", "read_inputs"]
