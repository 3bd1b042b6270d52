"""The Bayes factor and the permutation test of two tables."""
