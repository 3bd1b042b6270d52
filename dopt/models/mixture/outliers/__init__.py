"""The reference mixtures behind outlier scores."""
