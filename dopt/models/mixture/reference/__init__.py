"""The small reference mixture that an ensemble keeps of its rows."""
