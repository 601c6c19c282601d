"""Least-squares fits of a correlation model to a semivariogram."""

from typing import Any

import numpy as np
from scipy import optimize

from qlbayes.errors import FitError
from qlbayes.model.design import Design
from qlbayes.spatial.correlation import Correlation, ranges_of, with_ranges
from qlbayes.spatial.pairs import Pairs

Sums = tuple[np.ndarray, np.ndarray]  # over each site's trials: the values, and their squares


def site_sums(design: Design, eta: np.ndarray | None = None, y: np.ndarray | None = None) -> Sums:
    """Sums of the outcomes, or of their capped Pearson residuals at the linear predictor `eta`."""
    y = design.y if y is None else y
    if eta is None:
        sums = y - design.family.origin  # so that a high level costs no digits
        squares = design.family.sum_of_squares(sums)
    else:
        residuals = design.family.pearson_residuals(y, design.trials, eta, capped=True)
        sums = design.trials * residuals.mean
        squares = design.trials * residuals.mean**2 + residuals.squares
    return np.bincount(design.site, sums), np.bincount(design.site, squares)


def range_bounds(design: Design) -> tuple[float, float]:
    """The shortest and longest range that is searched."""
    return design.sites.spacing / 4, design.sites.extent * 3


def fit_model(
    design: Design, sums: Sums, model: Correlation, **classes: Any
) -> tuple[Correlation, float]:
    """Fill in `model`, and give the sill, by least squares with weights pairs / distance²."""
    angles = (0, 45, 90, 135) if len(ranges_of(model)) == 2 else (None,)
    sets = [_pairs(design, None if a is None else (a, 22.5), p=model.p, **classes) for a in angles]
    distance = np.concatenate([pairs.distance for pairs in sets])
    count = np.concatenate([pairs.count for pairs in sets])
    used = (count > 0) & (distance > 0)
    root = np.sqrt(count[used]) / np.maximum(distance[used] / design.sites.spacing, 1)
    target = root * np.concatenate([pairs.semivariance(*sums) for pairs in sets])[used]
    k, free_nugget = ranges_of(model).count(None), int(model.nugget is None)
    if used.sum() <= k + free_nugget:
        raise FitError("Too few distance classes to fit the semivariogram. Fix the range yourself.")

    def at(theta: np.ndarray) -> tuple[Correlation, float, np.ndarray]:
        trial = with_ranges(model, design.sites.spacing * np.exp(theta[:k]))
        trial = trial.replace(nugget=theta[k]) if free_nugget else trial
        curve = root * (1 - np.concatenate([pairs.average(trial) for pairs in sets])[used])
        sill = float(curve @ target / (curve @ curve))
        return trial, sill, (sill * curve - target) / np.linalg.norm(target)

    low, high = np.log(np.divide(range_bounds(design), design.sites.spacing))
    starts = [np.array([r] * k + [0.5] * free_nugget) for r in np.linspace(low, high, 12)[1:-1]]
    theta = min(starts, key=lambda start: float(np.linalg.norm(at(start)[2])))
    if len(theta):
        bounds = [low] * k + [0] * free_nugget, [high] * k + [1] * free_nugget
        theta = optimize.least_squares(lambda t: at(t)[2], theta, bounds=bounds, gtol=1e-14).x
    return at(theta)[:2]


def _pairs(design: Design, direction: tuple[float, float] | None, **classes: Any) -> Pairs:
    return Pairs(design.sites, design.site_trials, direction=direction, **classes)
