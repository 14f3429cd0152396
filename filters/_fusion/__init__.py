"""Readings of several sensors, in any order: which comes next, and which engine takes it."""
