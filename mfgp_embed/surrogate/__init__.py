"""The estimator: units, names, outputs and saving."""
