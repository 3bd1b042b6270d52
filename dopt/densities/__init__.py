"""Each model as a density on the unit cube, behind one interface, and its storage."""
