"""Choosing among models: the number of directions, and the link between levels."""
