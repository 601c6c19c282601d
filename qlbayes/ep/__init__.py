"""Expectation propagation (EP) at known hyperparameters; `propagate` has the algorithm."""

from qlbayes.ep.gaussian import NormalPrior, Normals
from qlbayes.ep.propagate import Approximation, Problem, propagate

__all__ = ["Approximation", "NormalPrior", "Normals", "Problem", "propagate"]
