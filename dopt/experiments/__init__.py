"""Experiments: sweeps, trials, baselines and figures."""
