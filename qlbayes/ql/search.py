"""Restricted likelihood for theta, in turn with scoring for the coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from qlbayes.errors import FitError
from qlbayes.linalg import Solver
from qlbayes.model.design import Design
from qlbayes.ql.reml import Climber, Point
from qlbayes.ql.working import (
    Step,
    has_run_away,
    not_converged,
    scaled_loadings,
    shortened,
    working_columns,
)

MOST_TURNS = 100
PATIENCE = 15  # turns, after which the two updates are taken to be chasing each other
# In standard errors. The looser is still below an approximate solver's own error.
TOLERANCE = {"exact": 0.01, "approximate": 0.02}
USUAL_RATE = 0.3  # of a step to the one before it; the search is never assumed to be quicker
FRESH_LOADINGS = 0.002  # a relative change in them that is not worth a new factor


@dataclass(frozen=True)
class Solution:
    point: Point
    gamma: np.ndarray
    peak: float | None  # the largest loading, if the correlation follows the mean
    cut_short: bool = False  # whether the longest range was lowered to find a root
    quick: Solver | None = None  # a cheaper solver that came near, if a dearer one finished


def data_at(
    design: Design, gamma: np.ndarray, follows_mean: bool
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """The loadings, the working columns and the peak loading at these coefficients."""
    columns = working_columns(design, gamma, capped=not follows_mean)
    eta = design.eta(gamma)
    peak = float(design.family.loadings(eta).max()) if follows_mean else None
    return scaled_loadings(design, eta, peak), columns, peak


def solve(start: Solution) -> Solution:
    """The estimates. As a last resort the longest range is halved until there is a root."""
    while True:
        try:
            return alternate(start)
        except FitError:
            problem, is_range = start.point.problem, start.point.problem.unknowns.is_range
            upper = problem.upper - np.log(2) * is_range
            if not is_range.any() or upper[is_range][0] < np.log(
                problem.layout.design.sites.spacing
            ):
                raise
            theta = np.minimum(start.point.theta, upper)
            point = start.point.moved_to(theta, replace(problem, upper=upper))
            if point is None:
                raise
            start = replace(start, point=point, cut_short=True)


def alternate(start: Solution) -> Solution:
    """A Newton step in theta, then a scoring step, until neither moves."""
    point, gamma, peak = start.point, start.gamma, start.peak
    problem, follows_mean = point.problem, peak is not None
    design = problem.layout.design
    tolerance = TOLERANCE["exact" if problem.solver.exact else "approximate"]
    climber = Climber(tolerance)
    damping = 1.0
    last_size = np.inf
    for turn in range(1, MOST_TURNS + 1):
        better = climber.step(point, damping)
        step = better.step
        if not follows_mean and design.family.count_capped(
            design.y, design.trials, design.eta(gamma)
        ):
            step = Step.at(better.covariance, working_columns(design, gamma))  # never capped
        # The steps shrink geometrically, so the next one can be foretold without computing it.
        size = max(step.size, 0 if better is point else climber.size)
        if size * np.clip(size / last_size, USUAL_RATE, 1) <= tolerance:
            return replace(start, point=better, gamma=gamma, peak=peak)
        last_size = size
        if turn % PATIENCE == 0:
            damping /= 2
        gamma = gamma + damping * shortened(step.change)
        if has_run_away(design, gamma):
            break
        loadings, columns, new_peak = data_at(design, gamma, follows_mean)
        if np.abs(loadings / better.covariance.loadings - 1).max() > FRESH_LOADINGS:
            point = problem.point(better.theta, loadings, columns)
            peak = new_peak
        else:
            point = Point(problem, better.theta, better.covariance, columns)
    raise not_converged()
