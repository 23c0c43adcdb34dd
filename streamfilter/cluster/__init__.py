"""History on a Dask cluster: trades are split by symbol, and each shard goes through an engine of its own."""
