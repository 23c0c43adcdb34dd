"""A model is a latent Gaussian process and an observation density."""
