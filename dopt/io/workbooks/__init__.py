"""Excel and OpenDocument workbooks. A sheet becomes a temporary CSV file, and is read like any other."""
