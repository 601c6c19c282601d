"""The best of a likelihood's many modes in the range, as the spherical model has."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qlbayes.errors import FitError
from qlbayes.ql import reml
from qlbayes.ql.parameters import Parameters
from qlbayes.spatial.correlation import with_ranges

STEP = 0.12  # in log range; neighbouring modes are seldom closer than 0.25
HOPELESS = 15.0  # the fall in log likelihood at which a walk ends
RIVALS, MARGIN = 3, 1.0  # the most modes that are climbed, and how far below they may start


def best_mode(found: reml.Point, gamma: np.ndarray) -> tuple[reml.Point, np.ndarray]:
    """Profile the range on both sides of an estimate, and climb the peaks that could beat it."""
    problem, start = found.problem, (found.loss, found.theta)
    profile = [*reversed(list(_walk(found, -1))), start, *_walk(found, 1)]
    losses = np.array([np.inf, *(loss for loss, _ in profile), np.inf])
    peaks = np.flatnonzero(losses[1:-1] < np.minimum(losses[:-2], losses[2:]))
    rivals = sorted((profile[k] for k in peaks if profile[k] is not start), key=lambda p: p[0])
    best, least = (found, gamma), found.loss
    for loss, theta in rivals[:RIVALS]:
        if loss < least + MARGIN:
            with suppress(FitError):  # a mode where the score has no root is no answer
                point, moved = reml.estimate(problem, theta, gamma)
                # Pseudo-likelihoods compare only on the same working columns.
                loss = reml.Point(problem, point.theta, found.columns).loss
                if loss < least - 0.01:
                    best, least = (point, moved), loss
    return best


def _walk(found: reml.Point, direction: int) -> Iterator[tuple[float, np.ndarray]]:
    """The loss and theta as the ranges grow or shrink together, and the nugget follows."""
    problem, theta, least = found.problem, found.theta, found.loss
    free, sites = problem.free, problem.design.sites
    k = len(free.ranges)
    while True:
        longest = np.exp(theta[:k].max())
        # Outside the span of the distances between sites, the likelihood is smooth.
        step = STEP if sites.spacing / 2 < longest < sites.extent else 4 * STEP
        ranges = np.clip(theta[:k] + direction * step, free.lower[:k], free.upper[:k])
        if np.array_equal(ranges, theta[:k]):
            return
        shares = Parameters.of(problem.design, with_ranges(free.model, np.exp(ranges)))
        try:
            point = reml.Point(replace(problem, free=shares), theta[k:], found.columns)
            loss, move = _after_newton(point)
        except FitError:  # a singular matrix
            return
        theta, least = np.concatenate([ranges, point.theta + move]), min(least, loss)
        yield loss, theta
        if loss > least + HOPELESS:
            return


def _after_newton(point: reml.Point) -> tuple[float, np.ndarray]:
    """The loss that a Newton step is expected to reach, and the step."""
    if not len(point.theta):
        return point.loss, point.theta
    move = point.newton(point.curvature)
    return point.loss + move @ (point.gradient + point.curvature @ move / 2), move
