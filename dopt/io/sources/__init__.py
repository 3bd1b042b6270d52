"""Tables that a program holds: arrays, lists and frames."""
