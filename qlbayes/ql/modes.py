"""The best of a likelihood's many modes in the range, as the spherical model has."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlbayes.errors import FitError
from qlbayes.linalg.plan import Plan
from qlbayes.ql.reml import Point, Problem, Solution, maximise

STEP = 0.12  # in log range; neighbouring modes are seldom closer than 0.25
SMOOTH_STEP = 4 * STEP  # outside the span of the distances between sites, where there are none
HOPELESS = 15.0  # the fall in log likelihood at which a walk ends
DOUBT = 3.0  # the fall within which an approximate profile cannot rank its ranges
RIVALS = 4  # the most modes that are climbed
MARGIN = 1.0  # how far below the best a rival may start, as the profile is rough
TIE = 0.01  # in log likelihood
CLIMBED = 0.1  # standard errors from a peak, where the log likelihood is within a tie of it


class ProfilePoint(NamedTuple):
    """One range of the profile, with the other parameters at about their best."""

    loss: float
    theta: np.ndarray


def best_mode(first: Solution, plan: Plan, solve: Callable[[Solution], Solution]) -> Solution:
    """Profile the range on both sides of an estimate, and climb the peaks that could beat it.

    If `first` had an approximate solver, the most accurate one ranks and climbs the peaks.
    """
    here = ProfilePoint(first.point.loss, first.point.theta)
    profile = [*reversed(list(_walk(first.point, -1))), here, *_walk(first.point, 1)]
    problem = first.point.problem
    refines = not problem.solver.nodes.exact and plan.can_refine(problem.structure)
    if refines:
        kernel = problem.parameters.at(min(profile, key=_loss).theta).kernel
        assert kernel is not None
        problem = replace(problem, solver=plan.most_accurate(problem.structure, kernel))
        profile = _judged(profile, first.point, problem)
    for peak in _ranked_peaks(profile, first.point, problem):
        if not refines and peak.loss > here.loss - TIE:
            break
        with suppress(FitError):  # a mode where the score has no root is no answer
            return solve(replace(first, point=peak))
    return first


def _ranked_peaks(profile: list[ProfilePoint], data: Point, problem: Problem) -> list[Point]:
    """The peaks that could be the highest, from the best on.

    Pseudo-likelihoods compare only on the same working columns. So each peak is climbed with the
    coefficients held at those of `data`, and only the winner goes on to move them.
    """
    losses = np.array([np.inf, *map(_loss, profile), np.inf])
    is_peak = losses[1:-1] < np.minimum(losses[:-2], losses[2:])
    is_near = losses[1:-1] < losses.min() + MARGIN
    entries = sorted((profile[k] for k in np.flatnonzero(is_peak & is_near)), key=_loss)
    points = (data.moved_to(entry.theta, problem) for entry in entries[:RIVALS])
    peaks = [point for point in points if point is not None]
    if len(peaks) > 1:
        peaks = [maximise(peak, CLIMBED) for peak in peaks]
    return sorted(peaks, key=lambda peak: peak.loss)


def _judged(profile: list[ProfilePoint], data: Point, problem: Problem) -> list[ProfilePoint]:
    """The profile under another solver. Points that are clearly worse get an infinite loss."""
    highest = min(map(_loss, profile)) + DOUBT
    judged = []
    for entry in profile:
        point = data.moved_to(entry.theta, problem) if entry.loss < highest else None
        judged.append(ProfilePoint(np.inf if point is None else point.loss, entry.theta))
    return judged


def _walk(start: Point, direction: int) -> Iterator[ProfilePoint]:
    """The profile as the ranges grow or shrink together."""
    problem = start.problem
    is_range = problem.parameters.is_range
    sites = problem.structure.design.sites
    theta = start.theta
    least = start.loss
    while True:
        longest = np.exp(theta[is_range].max())
        step = STEP if sites.spacing / 2 < longest < sites.extent else SMOOTH_STEP
        moved = np.clip(theta + direction * step * is_range, problem.lower, problem.upper)
        if np.array_equal(moved[is_range], theta[is_range]):
            return
        point = start.moved_to(moved, problem.holding(is_range, moved))
        if point is None:
            return
        # One Newton step in the other parameters, and the loss that its quadratic model expects.
        move = point.newton(point.information)
        expected = point.loss + move @ (point.gradient + point.information @ move / 2)
        theta = point.after(move)
        least = min(least, expected)
        yield ProfilePoint(expected, theta)
        if expected > least + HOPELESS:
            return


def _loss(entry: ProfilePoint) -> float:
    return entry.loss
