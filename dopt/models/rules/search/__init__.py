"""The search of a sample for rules."""
