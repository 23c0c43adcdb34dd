"""Models of the waits between trades."""
