"""A daemon's inputs and checkpoints, and playing them into the engine."""
