"""Solving the differential equation of a `ContinuousDynamics`, for its states and its noise."""
