"""The built-in integrators, and joining any integrator to any model."""
