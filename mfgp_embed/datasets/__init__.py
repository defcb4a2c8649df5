"""Data to try the model on: the paper's two examples, and two open analogues of its 85-input case."""

from mfgp_embed.datasets.examples import Example, example1, example2
from mfgp_embed.datasets.shipped import turbine, wing_stand_in

__all__ = ["Example", "example1", "example2", "turbine", "wing_stand_in"]
