"""Readers of trade files."""
