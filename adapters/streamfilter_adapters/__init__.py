"""File readers and venue feeds. The core finds them through entry points."""
