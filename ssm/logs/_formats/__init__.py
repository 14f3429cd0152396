"""The formats of log, one small reader each."""
