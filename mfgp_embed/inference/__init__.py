"""Learning the hyperparameters and the projection, in standardised units."""
