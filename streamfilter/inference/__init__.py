"""Smoothers, likelihoods, their search, PMCMC and results, for any model."""
