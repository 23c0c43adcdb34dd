"""From trades to observations: cleaning, sessions, tick sizes, durations, tick changes, counts and seasons."""
