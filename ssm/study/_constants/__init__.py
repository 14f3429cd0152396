"""Estimating a sensor's constants: keyframes, their errors, a prior, and bundle adjustment."""
