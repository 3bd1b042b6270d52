"""LL-OPT: each cut is chosen from the counts of a few levels below it."""
