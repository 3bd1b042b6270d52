"""Outlier scores: how rare each row is, and which of its cells makes it so."""
