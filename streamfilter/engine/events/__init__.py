"""Surprise scores, and the events that they add up to."""
