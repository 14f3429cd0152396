"""The mixture update under a `GaussianSumNoise`, by expectation propagation."""
