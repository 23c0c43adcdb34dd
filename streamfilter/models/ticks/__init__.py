"""Models of price changes in ticks."""
