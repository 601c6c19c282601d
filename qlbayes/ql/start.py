"""Where the search for the variance parameters starts. Nothing here changes where it ends."""

from dataclasses import dataclass

import numpy as np

from qlbayes.linalg.plan import Plan
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, RESIDUAL, SITE_NOISE
from qlbayes.ql.covariance import Structure
from qlbayes.ql.parameters import Parameters
from qlbayes.ql.reml import Point, Problem, Solution
from qlbayes.ql.score import follows_mean, not_converged, working_data

RANGES_TRIED = 4  # from the sites' spacing to half the map
ANGLES_TRIED = 6
STRETCH = 1.7  # each range is this much longer, or shorter, while angles are tried
# The field's share of the variance to be divided: a strong field, and a weak one.
FIELD_SHARES = {"one trial a visit": (0.38, 0.08), "several": (0.8, 0.3)}
EFFECT_SHARE = 0.1
FIELD_FLOOR = 0.1  # of one visit's noise: the field shows in about ten visits together
RESIDUAL_FLOOR = 0.05  # of the residual variance
SMOOTH_START = 100  # times a smooth's floor: a curve with about four degrees of freedom
# Moments can come out near or below 0, and the search is slow to leave such a start.
LEAST_VARIANCE = 0.3
LEAST_POOL = 0.2  # of the noise of a visit's mean


def starting_point(model: Model, structure: Structure, plan: Plan, gamma: np.ndarray) -> Solution:
    """The REML problem of a structure, at a first guess."""
    design, field = structure.design, model.field
    like = field.kernel({p.name: p.start for p in field.parameters}) if field else None
    same_mean = not (np.ptp(design.X, axis=0).any() or np.ptp(design.offset))
    even = np.ptp(design.site_trials) == 0 and (same_mean or not follows_mean(model))
    solver = plan.for_search(structure, like, even=bool(even))
    loadings, columns, peak = working_data(design, gamma, follows_mean=follows_mean(model))
    moments = Moments.of(structure, loadings, columns)
    problem = Problem.of(structure, solver, Parameters.of(model, structure, moments.floors()))
    return Solution(_first_guess(problem, moments, loadings, columns), gamma, peak)


@dataclass(frozen=True)
class Moments:
    """Rough sizes, from the mean square of the visits' residuals."""

    structure: Structure
    weights: np.ndarray  # each row's trials times its squared loading
    pool: float  # the variance that the field and the effects divide
    residual: float | None  # the residual variance, if visits have several trials to show it
    information: float  # on a coefficient of the basis, if the trials were independent

    @classmethod
    def of(cls, structure: Structure, loadings: np.ndarray, columns: np.ndarray) -> "Moments":
        design = structure.design
        weights = design.trials * loadings**2
        residuals = columns[: design.n_obs, -1]
        totals = np.bincount(design.visit, design.trials * loadings * residuals)
        sizes = np.bincount(design.visit, weights)
        # A total's expected square is its size, plus the shared variance times the size squared.
        excess = float(np.sum(totals**2 - sizes) / np.sum(sizes**2))
        information = float(np.mean(design.trials @ columns[: design.n_obs, :-1] ** 2))
        if design.trials.sum() == len(sizes):
            return cls(structure, weights, max(1 + excess, LEAST_VARIANCE), None, information)
        pool = max(excess, LEAST_POOL / sizes.mean())
        has_fixed_total = design.family.mean_fixes_variance
        residual = max(1 - pool, LEAST_VARIANCE) if has_fixed_total else 1 + pool / 2
        return cls(structure, weights, pool, residual, information)

    def floor(self, codes: np.ndarray) -> float:
        """The noise of a typical level's mean: about the least variance that levels could show."""
        return (self.residual or self.pool) * (codes.max() + 1) / self.weights.sum()

    def floors(self) -> dict[str, float]:
        floors = {name: self.floor(Z.codes) for name, Z in self.structure.effects.items()}
        floors |= dict.fromkeys(self.structure.curves, 1 / self.information)
        floors[FIELD] = FIELD_FLOOR * self.floor(self.structure.design.visit)
        return floors | {RESIDUAL: RESIDUAL_FLOOR * (self.residual or self.pool)}

    def variances(self) -> list[dict[str, float]]:
        """Ways to divide the variance."""
        shares = FIELD_SHARES["several" if self.residual else "one trial a visit"]
        ways = []
        for share in shares if self.structure.has_field else (0.0,):
            rest = (1 - share) * self.pool
            way = dict.fromkeys(self.structure.effects, EFFECT_SHARE * self.pool)
            way |= dict.fromkeys(self.structure.curves, SMOOTH_START / self.information)
            if self.residual and SITE_NOISE in way:
                way[SITE_NOISE] = rest
            ways.append(way | {FIELD: share * self.pool, RESIDUAL: self.residual or rest})
        return ways


def _first_guess(
    problem: Problem, moments: Moments, loadings: np.ndarray, columns: np.ndarray
) -> Point:
    """The best of a coarse grid, since the likelihood can have several modes."""
    parameters = problem.parameters
    sites = problem.structure.design.sites
    ranges = [p.name for p in parameters.of_field if p.is_range]
    lengths = [1.0]
    if parameters.field is not None and ranges:
        longest = max(parameters.field.extent / 2, sites.spacing)
        lengths = list(np.geomspace(sites.spacing, longest, RANGES_TRIED))
    grid = [
        parameters.theta(dict.fromkeys(ranges, length), variances)
        for length in lengths
        for variances in moments.variances()
    ]
    best = _best(problem, grid, loadings, columns)
    if "angle" not in [p.name for p in parameters.of_field]:
        return best
    return _best(problem, _rotated_starts(problem, best.theta), loadings, columns)


def _rotated_starts(problem: Problem, theta: np.ndarray) -> list[np.ndarray]:
    """`theta` stretched in each of several directions, which rotate with the map."""
    parameters = problem.parameters
    values = parameters.field_values(theta)
    for name, factor in [("range[along]", STRETCH), ("range[across]", 1 / STRETCH)]:
        if name in values:
            values[name] *= factor
    tilt = problem.structure.design.sites.tilt
    angles = np.degrees(np.arctan2(tilt[1], tilt[0])) + 180 * np.arange(ANGLES_TRIED) / ANGLES_TRIED
    rest = theta[len(values) :]
    return [parameters.with_field_values(values | {"angle": angle}, rest) for angle in angles]


def _best(
    problem: Problem, grid: list[np.ndarray], loadings: np.ndarray, columns: np.ndarray
) -> Point:
    best = None
    for theta in grid:
        point = problem.try_point(theta, loadings, columns)
        if point is not None and (best is None or point.loss < best.loss):
            best = point
    if best is None:
        raise not_converged()
    return best
