"""The built-in integrators, and the kernels that apply any integrator to any model."""
