"""Teach conditionals that were fitted to a sample what the other rows of a large table show."""
