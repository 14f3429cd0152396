"""Tracking a log as it arrives."""
