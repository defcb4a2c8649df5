"""A simulator's unknown constants, and predictions of the real thing, from a fit and a few physical tests."""

from mfgp_embed.calibration.fitting import Calibration, calibrate

__all__ = ["Calibration", "calibrate"]
