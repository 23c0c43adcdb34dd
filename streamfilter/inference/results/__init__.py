"""What a fit gives, and how it is shown."""
