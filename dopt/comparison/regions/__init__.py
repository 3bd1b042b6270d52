"""The boxes in which two tables differ."""
