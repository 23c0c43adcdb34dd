"""Finding the maximum of a likelihood, and the errors of its estimates."""
