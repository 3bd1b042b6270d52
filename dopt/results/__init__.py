"""What users hold: a `Density`, a `Posterior` or a `Prediction`, and their answers for large tables."""
