"""Counts to partitions, in the unit cube."""
