"""Finding the reader for each input, and writing outputs whole or not at all."""
