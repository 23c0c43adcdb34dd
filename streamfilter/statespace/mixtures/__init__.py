"""The densities of the adaptive models: mixtures that learn as they go."""
