"""Latent classes: the density of a table that has categories or gaps."""
