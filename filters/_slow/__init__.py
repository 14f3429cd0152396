"""What slow errors do to an estimate that ignores them: consider analysis, in both directions."""
