"""From a dataset of numbers to codes in the unit cube, where trees are grown."""
