"""The best of a likelihood's many modes in the range, as the spherical model has."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlbayes.errors import FitError
from qlbayes.ql.reml import Point
from qlbayes.ql.search import Solution, solve

STEP = 0.12  # in log range; neighbouring modes are seldom closer than 0.25
HOPELESS = 15.0  # the fall in log likelihood at which a walk ends
RIVALS = 3  # the most modes that are climbed
MARGIN = 1.0  # how far below the best a rival may start, as the profile is rough
TIE = 0.01  # in log likelihood


class Stop(NamedTuple):
    """One range of the profile, with the other parameters at about their best."""

    loss: float
    theta: np.ndarray


def best_mode(first: Solution) -> Solution:
    """Profile the range on both sides of an estimate, and climb the peaks that could beat it."""
    here = Stop(first.point.loss, first.point.theta)
    profile = [*reversed(list(_walk(first.point, -1))), here, *_walk(first.point, 1)]
    losses = np.array([np.inf, *(stop.loss for stop in profile), np.inf])
    peaks = np.flatnonzero(losses[1:-1] < np.minimum(losses[:-2], losses[2:]))
    rivals = sorted((profile[k] for k in peaks if profile[k] is not here), key=lambda s: s.loss)
    best, least = first, here.loss
    for rival in rivals[:RIVALS]:
        start = first.point.moved_to(rival.theta) if rival.loss < least + MARGIN else None
        if start is None:
            continue
        with suppress(FitError):  # a mode where the score has no root is no answer
            solution = solve(replace(first, point=start))
            # Pseudo-likelihoods compare only on the same working columns.
            compared = first.point.moved_to(solution.point.theta)
            if compared is not None and compared.loss < least - TIE:
                best, least = solution, compared.loss
    return best


def _walk(start: Point, direction: int) -> Iterator[Stop]:
    """The profile as the ranges grow or shrink together."""
    problem, theta, least = start.problem, start.theta, start.loss
    is_range, sites = problem.unknowns.is_range, problem.layout.design.sites
    while True:
        longest = np.exp(theta[is_range].max())
        # Outside the span of the distances between sites, the likelihood is smooth.
        step = STEP if sites.spacing / 2 < longest < sites.extent else 4 * STEP
        moved = np.clip(theta + direction * step * is_range, problem.lower, problem.upper)
        if np.array_equal(moved[is_range], theta[is_range]):
            return
        point = start.moved_to(moved, problem.holding(is_range, moved))
        if point is None:
            return
        move = point.newton(point.information)
        expected = point.loss + move @ (point.gradient + point.information @ move / 2)
        theta, least = point.after(move), min(least, expected)
        yield Stop(expected, theta)
        if expected > least + HOPELESS:
            return
