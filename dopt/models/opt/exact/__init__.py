"""Exact OPT and DF-OPT: the full recursion."""
