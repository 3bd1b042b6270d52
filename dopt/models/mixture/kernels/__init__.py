"""The compiled inner loops of a mixture."""
