"""The map from each column's units to the unit cube, and back."""
