"""Transport from venues, and the repair of gaps."""
