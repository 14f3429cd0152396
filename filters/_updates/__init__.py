"""The built-in updates, each beside its own kernels."""
