"""`dopt.fit` and `dopt.posterior`: LL-OPT and exact OPT."""
