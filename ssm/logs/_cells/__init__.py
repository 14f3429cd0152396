"""From bytes to lines, and from cells to numbers, times and names."""
