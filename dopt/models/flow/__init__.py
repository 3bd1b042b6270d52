"""Boosted trees: maps of the unit cube to itself, whose Jacobians are densities."""
