"""The members of an ensemble: what each one is, how it is fitted, and which are kept."""
