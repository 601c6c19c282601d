"""Correlation models, variograms, field simulation, and the solvers."""
