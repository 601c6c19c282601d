"""Expectation propagation (EP) at known hyperparameters; `propagate` has the algorithm."""

from qlbayes.ep.gaussian import NormalPrior, Normals
from qlbayes.ep.propagate import Approximation, LeaveOneOut, Problem, propagate

__all__ = ["Approximation", "LeaveOneOut", "NormalPrior", "Normals", "Problem", "propagate"]
