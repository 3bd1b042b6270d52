"""A joint density as a product of conditionals, each column given those before it."""
