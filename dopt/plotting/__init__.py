"""Pictures of a density, and how it shows itself in a notebook."""
