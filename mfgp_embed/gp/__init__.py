"""The Gaussian process: kernel, priors, likelihood with its gradient, and predictive distribution."""
