"""The mixture behind `dopt.estimate`: one model for numbers, categories and missing values, fitted by EM."""
