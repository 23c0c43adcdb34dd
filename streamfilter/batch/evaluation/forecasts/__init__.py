"""Scores of the forecasts of trades, volume and variance over a horizon. docs/scoring.md has the method."""
