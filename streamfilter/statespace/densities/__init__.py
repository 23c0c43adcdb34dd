"""The papers' observation densities."""
