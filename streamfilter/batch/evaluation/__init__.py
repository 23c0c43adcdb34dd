"""Scores out of sample, beside classical baselines."""
