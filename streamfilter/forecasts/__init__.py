"""Trades, volume and variance over the next minutes: their model, its filter, and the sums that it predicts."""
