"""Replay of stored trades, alone or on Dask."""
