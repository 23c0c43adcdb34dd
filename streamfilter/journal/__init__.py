"""The state folder: everything that shaped the rows, and checkpoints. docs/state.md has the formats."""
