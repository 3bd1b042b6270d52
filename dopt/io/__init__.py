"""Tables and results, in and out. `inputs.py` opens whatever a user passes."""
