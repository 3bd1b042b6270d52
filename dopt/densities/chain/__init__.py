"""The density of `dopt.estimate`: a chain of conditional Pólya trees, which may start from an ensemble of numbers."""
