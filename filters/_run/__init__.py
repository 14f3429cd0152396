"""The Python side of a run: checking the input, allocating, and reading out the results."""
