"""Models of counts: of one series, and of many with common factors."""
