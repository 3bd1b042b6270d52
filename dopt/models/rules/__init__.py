"""Rules between columns: their expressions, their text, and how to solve one for a column."""
