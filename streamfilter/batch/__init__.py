"""Fitting a market's streams: warm-up, refit, choice of model, trial and evaluation."""
