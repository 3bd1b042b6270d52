"""Rows that stand for several: counts are expanded, and duplicate rows are merged."""
