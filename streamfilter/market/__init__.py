"""From trades to observations: cleaning, tick size, bins and seasons."""
