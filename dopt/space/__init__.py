"""The data's units to the unit cube, and back."""
