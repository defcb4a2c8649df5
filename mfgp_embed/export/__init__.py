"""Adapters from a fit to ONNX, BoTorch, OpenMDAO and ArviZ. The estimator's `to_*` methods call them."""
