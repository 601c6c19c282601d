"""The restricted pseudo-likelihood: Gaussian REML on the Pearson residuals.

With the symbols of `score`, and ``Q = inv(R) - inv(R) D inv(D' inv(R) D) D' inv(R)``,

    loss        = (log det R + log det(D' inv(R) D) + r' Q r) / 2
    gradient_k  = (tr(Q R_k) - r' Q R_k Q r) / 2,       with R_k = dR / d theta_k
    information = r' Q R_k Q R_l Q r / 2                 (Gilmour, Thompson and Cullis 1995)
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qlbayes.errors import FitError
from qlbayes.linalg.plan import RowSolver
from qlbayes.ql.covariance import Structure, WorkingCovariance
from qlbayes.ql.parameters import Parameters
from qlbayes.ql.score import Step, not_converged

H = 1e-5  # the step in theta that gives R_k; near the cube root of the rounding error


@dataclass(frozen=True)
class Problem:
    """What a search holds fixed. Equal bounds hold a parameter too."""

    structure: Structure
    solver: RowSolver
    parameters: Parameters
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, structure: Structure, solver: RowSolver, parameters: Parameters) -> "Problem":
        return cls(structure, solver, parameters, *parameters.bounds)

    def holding(self, held: np.ndarray, theta: np.ndarray) -> "Problem":
        """With a mask of the parameters fixed at their values in `theta`."""
        lower = np.where(held, theta, self.lower)
        return replace(self, lower=lower, upper=np.where(held, theta, self.upper))

    def point(self, theta: np.ndarray, loadings: np.ndarray, columns: np.ndarray) -> "Point":
        variances = self.parameters.at(theta)
        covariance = WorkingCovariance(self.structure, self.solver, loadings, variances)
        return Point(self, theta, covariance, columns)

    def try_point(
        self, theta: np.ndarray, loadings: np.ndarray, columns: np.ndarray
    ) -> "Point | None":
        """None if the covariance is singular, which on the way is only a bad step."""
        try:
            return self.point(theta, loadings, columns)
        except FitError:
            return None


class Point:
    """The likelihood at one theta, one set of loadings and one set of working columns."""

    def __init__(
        self,
        problem: Problem,
        theta: np.ndarray,
        covariance: WorkingCovariance,
        columns: np.ndarray,
        step: Step | None = None,
    ) -> None:
        self.problem = problem
        self.theta = theta
        self.covariance = covariance
        self.columns = columns
        self.step = step or Step.at(covariance, columns)

    def moved_to(self, theta: np.ndarray, problem: Problem | None = None) -> "Point | None":
        """The same data at another theta; None if the covariance there is singular."""
        return (problem or self.problem).try_point(theta, self.covariance.loadings, self.columns)

    @cached_property
    def loss(self) -> float:
        restriction = -np.linalg.slogdet(self.step.covariance)[1]
        return (self.covariance.logdet + restriction + self.step.squares) / 2

    @property
    def standard_errors(self) -> np.ndarray:
        """Of the coefficients, as if theta were known. A term that a sample lacks has almost 0."""
        back = self.problem.structure.design.basis.back
        return np.sqrt(np.maximum(np.diag(back @ self.step.covariance @ back.T), 1e-300))

    @cached_property
    def free(self) -> np.ndarray:
        """The positions in theta that are not held. Derivatives are for these alone."""
        return np.flatnonzero(self.problem.lower < self.problem.upper)

    @cached_property
    def _stepped(self) -> list[WorkingCovariance]:
        """The covariance after a small step in each parameter."""
        steps = H * np.eye(len(self.theta))[self.free]
        return [self.covariance.at(self.problem.parameters.at(self.theta + h)) for h in steps]

    @cached_property
    def _derivatives(self) -> np.ndarray:
        """By parameter, R_k times the columns inv(R) D and Q r."""
        solved = np.column_stack([self.step.solved, self.step.weighted])
        here = self.covariance.multiply(solved)
        return np.array([(there.multiply(solved) - here) / H for there in self._stepped])

    @property
    def basis_slopes(self) -> np.ndarray:
        """By parameter, R_k inv(R) D."""
        return self._derivatives[..., :-1]

    @cached_property
    def gradient(self) -> np.ndarray:
        step, here = self.step, self.covariance
        of_logdet = np.array([there.logdet_near(here) - here.logdet for there in self._stepped]) / H
        of_restriction = np.einsum("kab,ba->k", step.solved.T @ self.basis_slopes, step.covariance)
        of_squares = self._derivatives[..., -1] @ step.weighted
        return (of_logdet - of_restriction - of_squares) / 2

    def projected(self, b: np.ndarray) -> np.ndarray:
        """Q b, accurate enough for quadratic forms."""
        solved = self.step.solved
        return self.covariance.solve(b, rough=True) - solved @ (
            self.step.covariance @ (solved.T @ b)
        )

    @cached_property
    def information(self) -> np.ndarray:
        moved = self._derivatives[..., -1].T
        matrix = moved.T @ self.projected(moved) / 2
        return (matrix + matrix.T) / 2

    def newton(self, curvature: np.ndarray) -> np.ndarray:
        """The step in the free parameters that minimises the quadratic model, within bounds."""
        problem, free = self.problem, self.free
        longest = problem.parameters.longest_steps[free]
        lower = np.maximum((problem.lower - self.theta)[free], -longest)
        upper = np.minimum((problem.upper - self.theta)[free], longest)
        if not np.isfinite(curvature).all():
            raise not_converged()
        values, vectors = np.linalg.eigh(curvature)
        # A direction that the data say nothing of, such as the range of no field, stays still.
        roots = np.sqrt(np.maximum(values, 1e-4))
        target = -(vectors.T @ self.gradient) / roots
        move = vectors @ (target / roots)
        if ((lower <= move) & (move <= upper)).all():
            return move
        return optimize.lsq_linear((vectors * roots).T, target, (lower, upper), "bvls", 1e-14).x

    def after(self, move: np.ndarray) -> np.ndarray:
        """theta after a step in the free parameters."""
        theta = self.theta.copy()
        theta[self.free] += move
        return np.clip(theta, self.problem.lower, self.problem.upper)


@dataclass(frozen=True)
class Solution:
    """A point, with the coefficients at which its working columns were made."""

    point: Point
    gamma: np.ndarray
    peak: float | None  # the largest loading, if the correlation follows the mean
    first_solver: RowSolver | None = None  # a cheaper one that came near, if another finished


class AverageInformation:
    """AI-REML: Newton's steps in theta with the average information, each shortened if need be."""

    SHRINKS = 0.3 ** np.arange(5)

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance  # in standard errors of theta
        self._last: _Iterate | None = None
        self.size = np.inf  # of the last step that was proposed, in standard errors

    def step(self, point: Point, damping: float = 1.0) -> Point:
        """A better point; or `point` itself, if that is the best to within the tolerance."""
        curvature = point.information
        last = self._last
        # If the coefficients moved about as far as theta, they too have changed the gradient.
        if last is not None and last.scoring_step < self.size / 2:
            moved = (point.theta - last.theta)[point.free]
            curvature = _secant(curvature, moved, point.gradient - last.gradient)
        self._last = _Iterate(point.theta, point.gradient, point.step.size)
        move = point.newton(curvature)
        self.size = float(np.sqrt(max(-point.gradient @ move, 0)))
        if self.size > self._tolerance:
            for shrink in self.SHRINKS:
                trial = point.moved_to(point.after(shrink * damping * move))
                if trial is not None and trial.loss < point.loss:
                    return trial
        return point


class _Iterate(NamedTuple):
    """What the search remembers of a point."""

    theta: np.ndarray
    gradient: np.ndarray
    scoring_step: float  # its size there, in standard errors


def maximise(point: Point, tolerance: float, most_steps: int = 30) -> Point:
    """The nearest maximum of the likelihood, with the coefficients held."""
    search = AverageInformation(tolerance)
    for _ in range(most_steps):
        better = search.step(point)
        if better is point:
            break
        point = better
    return point


def _secant(curvature: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Correct the curvature along the last move (BFGS), if that move bears it out."""
    image = curvature @ move
    expected, seen = move @ image, move @ change
    if not expected / 10 < seen < 10 * expected:  # else the columns' change explains more
        return curvature
    return curvature - np.outer(image, image) / expected + np.outer(change, change) / seen
