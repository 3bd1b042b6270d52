"""Marginal transforms: how each column becomes the number, the state or both that a mixture sees."""
