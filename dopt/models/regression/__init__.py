"""One number for each row, from inputs of which any may be hidden: a linear model, and boosted trees on top."""
