"""From a log to a track: epochs, the start, the noise and the diagnosis."""
