"""From a design space to an optimised design: the first design, running a simulator, and the loop."""

from mfgp_embed.execution.simulator import StudyError
from mfgp_embed.study.ask_tell import Study
from mfgp_embed.study.first_design import design
from mfgp_embed.study.loop import optimize, simulate

__all__ = ["Study", "StudyError", "design", "optimize", "simulate"]
