"""Smoothers, one for each kind of latent process."""
