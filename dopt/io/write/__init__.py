"""From float64 back to frames and files."""
