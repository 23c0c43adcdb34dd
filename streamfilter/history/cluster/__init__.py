"""Replay, evaluation and fits on a Dask cluster."""
