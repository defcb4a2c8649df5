"""Point estimates of the hyperparameters and the projection."""
