"""How a mixture sees each column: as a state, as a number on some scale, or both."""
