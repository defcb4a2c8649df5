"""Data to try the model on: the paper's two examples, and a stand-in for its 85-input case."""

from mfgp_embed.datasets.examples import Example, example1, example2
from mfgp_embed.datasets.wing import wing_stand_in

__all__ = ["Example", "example1", "example2", "wing_stand_in"]
