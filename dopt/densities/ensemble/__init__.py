"""What `dopt.estimate` makes: a weighted average of members."""
