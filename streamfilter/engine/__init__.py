"""Trades and the passing of time go in, rows and events come out. No I/O and no clock."""
