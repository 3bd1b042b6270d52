"""Users' files and arrays to one chunked table."""
