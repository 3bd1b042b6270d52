"""What is asked of a density: probabilities, scores, imputations, outliers and synthetic rows."""
