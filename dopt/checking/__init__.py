"""Whether a model can be trusted, from its measures on new rows. `audit` asks it of a table."""
