"""The mode of the hyperparameters' posterior, by a quasi-Newton search."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], float]

MOST_STEPS = 40
LONGEST_STEP = 1.2  # in any unconstrained parameter: about a factor of 3 in an SD or a range
CLOSE = 0.4  # in posterior SDs; the integration needs only to start in the right place
LEAST_CURVATURE = 0.25  # so no SD is taken as over 2; the default priors alone have more
SLOPE_STEP = 1e-3
CURVATURE_STEP = 0.05


class Evaluation(NamedTuple):
    """The log likelihood at a point, and a cheaper function that has its slope there."""

    value: float
    tangent: Function


class Quadratic(NamedTuple):
    """``slope @ d - d @ curvature @ d / 2``, where d is the way from `centre`."""

    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        d = points - self.centre
        return d @ self.slope - np.sum((d @ self.curvature) * d, axis=-1) / 2


class Mode(NamedTuple):
    point: np.ndarray
    covariance: np.ndarray  # of Laplace's approximation
    log_likelihood: Quadratic  # about the mode


def find_mode(
    evaluate: Callable[[np.ndarray], Evaluation], log_prior: Function, start: np.ndarray
) -> Mode:
    """By BFGS. Its end is confirmed under a measured curvature, as it can stall on a ridge."""
    point, here = start, evaluate(start)
    is_first = True
    for _ in range(3):
        likelihood = _expansion(here.tangent, point, cross_terms=not is_first)
        prior = _expansion(log_prior, point)
        slope = likelihood.slope + prior.slope
        curvature = positive(likelihood.curvature + prior.curvature, LEAST_CURVATURE, reflect=True)
        if not is_first and slope @ np.linalg.solve(curvature, slope) < (3 * CLOSE) ** 2:
            break
        point, here = _ascend(evaluate, log_prior, Quadratic(point, slope, curvature), here)
        is_first = False
    return Mode(point, np.linalg.inv(curvature), likelihood)


def positive(matrix: np.ndarray, least: float, *, reflect: bool = False) -> np.ndarray:
    """A symmetric matrix with its eigenvalues, or their sizes, raised to `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(np.abs(values) if reflect else values, least)) @ vectors.T


def _ascend(
    evaluate: Callable[[np.ndarray], Evaluation],
    log_prior: Function,
    start: Quadratic,
    here: Evaluation,
) -> tuple[np.ndarray, Evaluation]:
    point, slope, curvature = start
    longest = LONGEST_STEP
    for _ in range(MOST_STEPS):
        step = np.linalg.solve(curvature, slope)
        step *= min(1, longest / np.abs(step).max(initial=longest))
        if slope @ step < CLOSE**2:
            break
        there = evaluate(point + step)
        rise = there.value + log_prior(point + step) - here.value - log_prior(point)
        if not rise > 0:
            longest = np.abs(step).max() / 3
            continue
        point, here, longest = point + step, there, min(2 * longest, LONGEST_STEP)
        before, slope = slope, _slope(here.tangent, point) + _slope(log_prior, point)
        # Powell's damping keeps the curvature positive.
        expected, fall = curvature @ step, before - slope
        if (ratio := fall @ step / (expected @ step)) < 0.2:
            fall = expected + 0.8 / (1 - ratio) * (fall - expected)
        curvature = curvature + np.outer(fall, fall) / (fall @ step)
        curvature -= np.outer(expected, expected) / (expected @ step)
    return point, here


def _slope(function: Function, point: np.ndarray) -> np.ndarray:
    ahead = [function(point + step) for step in SLOPE_STEP * np.eye(len(point))]
    return (np.array(ahead) - function(point)) / SLOPE_STEP


def _expansion(function: Function, point: np.ndarray, *, cross_terms: bool = False) -> Quadratic:
    """Taylor's, by finite differences."""
    steps = CURVATURE_STEP * np.eye(len(point))
    middle = function(point)
    ahead, behind = (
        np.array([function(point + s) - middle for s in way]) for way in (steps, -steps)
    )
    second = np.diag(ahead + behind)
    for i, j in combinations(range(len(point)), 2) if cross_terms else []:
        both = function(point + steps[i] + steps[j]) - middle
        second[i, j] = second[j, i] = both - ahead[i] - ahead[j]
    return Quadratic(point, (ahead - behind) / (2 * CURVATURE_STEP), -second / CURVATURE_STEP**2)
