"""What `dopt.compare` and `dopt.changes` return: their numbers, words, pictures and storage."""
