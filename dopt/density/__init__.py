"""Fitted densities: queries, plots and the file format."""
