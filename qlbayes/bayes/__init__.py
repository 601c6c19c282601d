"""The latent-Gaussian fit. This is the only package that imports PyMC."""
