"""The Gaussian mixtures behind `dopt.estimate`, which EM fits to numbers with none missing."""
