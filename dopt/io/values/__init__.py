"""From a column's cells to float64: numbers, dates and labels."""
