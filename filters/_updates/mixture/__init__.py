"""The mixture update: a weighted average over which sources are at fault."""
