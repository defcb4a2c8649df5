"""The GPyTorch classes, and `sample_posterior` for models that hold them."""
