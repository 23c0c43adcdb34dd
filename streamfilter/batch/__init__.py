"""Likelihoods and fitting, on a whole sample at once."""
