"""Tick files as batches of trades in the order of time."""
