"""SQLite, DuckDB and PostgreSQL. Each is opened read-only, and its statement runs once."""
