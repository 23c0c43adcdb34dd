"""Simulated and approximate likelihoods."""
