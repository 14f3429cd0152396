"""The algebra of one Gaussian: integrate, predict, observe and condition."""
