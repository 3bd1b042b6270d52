"""The distribution of one column given the others: its form for many rows, and conditional OPT, which learns it."""
