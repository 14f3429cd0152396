"""Helpers that every package shares: checks, frozen values, files and threads."""
