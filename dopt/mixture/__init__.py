"""The learned base measure of `dopt.estimate`: Gaussian mixtures in well-chosen coordinates, and trees on top."""
