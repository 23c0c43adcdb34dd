"""What a model is made of: densities and latent processes."""
