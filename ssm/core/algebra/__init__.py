"""The arithmetic that kernels are made of."""
