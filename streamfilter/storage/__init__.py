"""Tick files in, rows out, and the journal."""
