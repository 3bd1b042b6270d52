"""`dopt.estimate`: an ensemble of mixtures and trees."""
