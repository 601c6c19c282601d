"""Restricted pseudo-likelihood: Gaussian REML on the Pearson residuals, in turn with scoring."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from qlbayes.errors import FitError
from qlbayes.model.design import Design
from qlbayes.ql.parameters import Parameters
from qlbayes.ql.working import (
    Step,
    count_capped,
    has_run_away,
    not_converged,
    shortened,
    trial_correlation,
    working_columns,
)
from qlbayes.spatial.solvers import Covariance, Solver

H = 1e-5  # the step of the finite differences in theta


@dataclass(frozen=True)
class Problem:
    design: Design
    solver: Solver
    free: Parameters

    @property
    def df(self) -> float:
        return float(self.design.trials.sum() - self.design.basis[0].shape[1])

    def correlation(self, theta: np.ndarray) -> Covariance:
        return trial_correlation(self.design, self.solver, self.free.at(theta))


class Point:
    """The restricted likelihood at one theta and one set of working columns."""

    def __init__(
        self,
        problem: Problem,
        theta: np.ndarray,
        columns: np.ndarray,
        correlation: Covariance | None = None,
        step: Step | None = None,
    ) -> None:
        self.problem, self.theta, self.columns = problem, theta, columns
        self.correlation = correlation or problem.correlation(theta)
        self.step = step or Step.at(self.correlation, columns)
        self.dispersion = self.step.squares / problem.df

    @cached_property
    def logdet(self) -> float:
        return _logdet(self.correlation)

    @property
    def loss(self) -> float:
        """Minus the log likelihood, with the dispersion profiled out."""
        restriction = -np.linalg.slogdet(self.step.covariance)[1]
        return (self.logdet + restriction + self.problem.df * np.log(self.dispersion)) / 2

    @cached_property
    def moved(self) -> list[Covariance]:
        """The correlation after a small step in each parameter."""
        return [self.problem.correlation(self.theta + h) for h in H * np.eye(len(self.theta))]

    @cached_property
    def slopes(self) -> np.ndarray:
        """By parameter, dR/dtheta times the solved basis and the weighted residual."""
        solved = np.column_stack([self.step.solved, self.step.weighted])
        here = self.correlation.multiply(solved) if self.moved else 0
        return np.reshape(
            [(r.multiply(solved) - here) / H for r in self.moved], (-1, *solved.shape)
        )

    @cached_property
    def gradient(self) -> np.ndarray:
        step, logdets = self.step, np.array([_logdet(r) - self.logdet for r in self.moved]) / H
        traces = np.einsum("kab,ba->k", step.solved.T @ self.slopes[..., :-1], step.covariance)
        return (logdets - traces - self.slopes[..., -1] @ step.weighted / self.dispersion) / 2

    def projected(self, b: np.ndarray) -> np.ndarray:
        """The REML projection: inv(R) b, less what the basis explains. For quadratic forms."""
        solved, solve = self.step.solved, self.correlation.rough or self.correlation.solve
        return solve(b) - solved @ (self.step.covariance @ (solved.T @ b))

    @cached_property
    def information(self) -> np.ndarray:
        """The average information (Gilmour et al. 1995) on theta, then the log dispersion."""
        moved = self.slopes[..., -1].T
        matrix = np.empty((len(self.theta) + 1,) * 2)
        matrix[:-1, :-1] = moved.T @ self.projected(moved) if len(self.theta) else 0
        matrix[-1, :-1] = matrix[:-1, -1] = self.step.weighted @ moved
        matrix[-1, -1] = self.step.squares
        return (matrix + matrix.T) / (4 * self.dispersion)

    @property
    def curvature(self) -> np.ndarray:
        """The information on theta, with the dispersion profiled out."""
        full = self.information
        return full[:-1, :-1] - np.outer(full[-1, :-1], full[-1, :-1]) / full[-1, -1]

    def newton(self, curvature: np.ndarray) -> np.ndarray:
        """The step that minimises the quadratic model, within the bounds and within 2."""
        values, vectors = np.linalg.eigh(curvature)
        roots, free = np.sqrt(np.maximum(values, 1e-12 * (1 + values.max()))), self.problem.free
        bounds = np.maximum(free.lower - self.theta, -2), np.minimum(free.upper - self.theta, 2)
        target = -(vectors.T @ self.gradient) / roots
        return optimize.lsq_linear((vectors * roots).T, target, bounds, "bvls", 1e-14).x


def first_guess(problem: Problem, gamma: np.ndarray) -> np.ndarray:
    """The best of a coarse grid, since the likelihood can have several modes.

    Fewer neighbours would be quicker here, but they favour short ranges when the field is weak.
    """
    free, sites = problem.free, problem.design.sites
    columns = working_columns(problem.design, gamma, capped=True)
    ranges = np.geomspace(sites.spacing, max(sites.extent / 2, sites.spacing), 4)
    grid = {
        (*[np.log(r)] * len(free.ranges), *[nugget, -3.0][: len(free.shares)])
        for r in ranges
        for nugget in (0.5, 2.5)
    }
    points = [np.array(theta) for theta in sorted(grid)]
    return min(points, key=lambda theta: _loss_at(problem, theta, columns)[0])


def estimate(problem: Problem, theta: np.ndarray, gamma: np.ndarray) -> tuple[Point, np.ndarray]:
    """The estimates, with the longest range lowered for as long as no solution exists.

    The likelihood is nearly flat in a range close to the size of the map, and there the
    quasi-score may have no root. The returned point's problem holds the bound that was used.
    """
    k, spacing = len(problem.free.ranges), problem.design.sites.spacing
    while True:
        try:
            return _alternate(problem, theta, gamma, 1e-3 if problem.solver.exact else 0.02)
        except FitError:
            upper = problem.free.upper - np.log(2) * (np.arange(len(theta)) < k)
            if not k or upper[0] < np.log(spacing):
                raise
            problem = replace(problem, free=replace(problem.free, upper=upper))
            theta = np.minimum(theta, upper)


def _alternate(
    problem: Problem, theta: np.ndarray, gamma: np.ndarray, tolerance: float
) -> tuple[Point, np.ndarray]:
    """A Newton step in theta, then a scoring step, until both are below `tolerance` SEs."""
    correlation, damping = None, 1.0
    before: Point | None = None
    for count in range(80):
        point = Point(
            problem, theta, working_columns(problem.design, gamma, capped=True), correlation
        )
        curvature, gradient = point.curvature, point.gradient
        if before is not None:
            curvature = _secant(curvature, theta - before.theta, gradient - before.gradient)
        move = point.newton(curvature)
        gain, following = -gradient @ move, point
        for shrink in 0.3 ** np.arange(5) if gain > tolerance**2 else ():
            loss, trial = _loss_at(problem, theta + shrink * damping * move, point.columns)
            if trial is not None and loss < point.loss:
                following = trial
                break
        step, design = following.step, problem.design
        if count_capped(design, design.basis[0] @ gamma + design.offset):
            step = Step.at(following.correlation, working_columns(design, gamma, capped=False))
        if following is point and step.size < tolerance:
            return point, gamma
        if count % 20 == 19:  # the two updates are chasing each other
            damping /= 2
        gamma = gamma + damping * shortened(step.change)
        theta, correlation, before = following.theta, following.correlation, point
        if has_run_away(problem.design, gamma):
            break
    raise not_converged()


def _logdet(correlation: Covariance) -> float:
    assert correlation.logdet is not None
    return correlation.logdet()


def _loss_at(
    problem: Problem, theta: np.ndarray, columns: np.ndarray
) -> tuple[float, Point | None]:
    try:
        point = Point(problem, theta, columns)
    except FitError:  # a singular matrix on the way is only a bad step
        return np.inf, None
    return point.loss, point


def _secant(curvature: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Correct the curvature along the last move (BFGS), if that move bears it out."""
    image = curvature @ move
    if not 0.1 * (move @ image) < move @ change < 10 * (move @ image):
        return curvature
    removed = np.outer(image, image) / (move @ image)
    return curvature - removed + np.outer(change, change) / (move @ change)
