"""The latent terms of a model. Each is a design and a prior; see `term`."""
