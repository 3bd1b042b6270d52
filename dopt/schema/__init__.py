"""What each column is: its type, step, ties, point masses, calendar and missing values."""
