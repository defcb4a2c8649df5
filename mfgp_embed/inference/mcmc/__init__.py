"""The default method: Pyro HMC on the hyperparameters, alternating with geodesic Monte Carlo on the projection."""
