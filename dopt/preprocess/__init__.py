"""From a user's table to one `Dataset`, which `dataset.py` has."""
