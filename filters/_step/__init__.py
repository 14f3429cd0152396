"""One step of the filter, the loop over a table of them, and what a step may add."""
