"""The compiled side of a run: the filter's loop and the smoother's passes."""
