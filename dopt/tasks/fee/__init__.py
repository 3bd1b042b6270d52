"""`dopt.smooth`: FEE's quadratic programs."""
