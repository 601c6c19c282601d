"""Where the search for the variance parameters starts. Nothing here changes where it ends."""

from dataclasses import dataclass

import numpy as np

from qlbayes.model.terms.term import FIELD, OWN, SITE_NOISE
from qlbayes.ql.layout import Layout
from qlbayes.ql.reml import Point, Problem
from qlbayes.ql.working import not_converged

RANGES_TRIED = 4  # from the sites' spacing to half the map
ANGLES_TRIED = 6
STRETCH = 1.7  # each range is this much longer, or shorter, while angles are tried
# The field's share of the variance to be divided: a strong field, and a weak one.
FIELD_SHARES = {"one trial a visit": (0.38, 0.08), "several": (0.8, 0.3)}
EFFECT_SHARE = 0.1
FIELD_FLOOR = 0.1  # of one visit's noise: the field shows in about ten visits together
OWN_FLOOR = 0.05  # of a trial's own variance
# Moments can come out near or below 0, and the search is slow to leave such a start.
LEAST_VARIANCE = 0.3
LEAST_POOL = 0.2  # of the noise of a visit's mean


@dataclass(frozen=True)
class Moments:
    """Rough sizes, from the mean square of the visits' residuals."""

    layout: Layout
    weights: np.ndarray  # each row's trials times its squared loading
    pool: float  # the variance that the field and the effects divide
    own: float | None  # a trial's own variance, if visits have several trials to show it

    @classmethod
    def of(cls, layout: Layout, loadings: np.ndarray, columns: np.ndarray) -> "Moments":
        design = layout.design
        weights = design.trials * loadings**2
        residuals = columns[: design.n_obs, -1]
        totals = np.bincount(design.visit, design.trials * loadings * residuals)
        sizes = np.bincount(design.visit, weights)
        # A total's expected square is its size, plus the shared variance times the size squared.
        excess = float(np.sum(totals**2 - sizes) / np.sum(sizes**2))
        if design.trials.sum() == len(sizes):
            return cls(layout, weights, max(1 + excess, LEAST_VARIANCE), None)
        pool = max(excess, LEAST_POOL / sizes.mean())
        own = max(1 - pool, LEAST_VARIANCE) if design.family.mean_fixes_variance else 1 + pool / 2
        return cls(layout, weights, pool, own)

    def floor(self, codes: np.ndarray) -> float:
        """The noise of a typical level's mean: about the least variance that levels could show."""
        return (self.own or self.pool) * (codes.max() + 1) / self.weights.sum()

    def floors(self) -> dict[str, float]:
        floors = {name: self.floor(codes) for name, codes in self.layout.codes.items()}
        floors[FIELD] = FIELD_FLOOR * self.floor(self.layout.design.visit)
        return floors | {OWN: OWN_FLOOR * (self.own or self.pool)}

    def variances(self) -> list[dict[str, float]]:
        """Ways to divide the variance."""
        shares = FIELD_SHARES["several" if self.own else "one trial a visit"]
        ways = []
        for share in shares if self.layout.has_field else (0.0,):
            rest = (1 - share) * self.pool
            way = dict.fromkeys(self.layout.codes, EFFECT_SHARE * self.pool)
            if self.own and SITE_NOISE in way:
                way[SITE_NOISE] = rest
            ways.append(way | {FIELD: share * self.pool, OWN: self.own or rest})
        return ways


def first_guess(
    problem: Problem, moments: Moments, loadings: np.ndarray, columns: np.ndarray
) -> Point:
    """The best of a coarse grid, since the likelihood can have several modes."""
    unknowns = problem.unknowns
    sites = problem.layout.design.sites
    ranges = [p.name for p in unknowns.of_field if p.is_range]
    lengths = [1.0]
    if unknowns.field is not None and ranges:
        longest = max(unknowns.field.extent / 2, sites.spacing)
        lengths = list(np.geomspace(sites.spacing, longest, RANGES_TRIED))
    grid = [
        unknowns.theta(dict.fromkeys(ranges, length), variances)
        for length in lengths
        for variances in moments.variances()
    ]
    best = _best(problem, grid, loadings, columns)
    if "angle" not in [p.name for p in unknowns.of_field]:
        return best
    return _best(problem, turned_starts(problem, best.theta), loadings, columns)


def turned_starts(problem: Problem, theta: np.ndarray) -> list[np.ndarray]:
    """`theta` stretched in each of several directions, which turn with the map."""
    unknowns = problem.unknowns
    values = unknowns.field_values(theta)
    for name, factor in [("range[along]", STRETCH), ("range[across]", 1 / STRETCH)]:
        if name in values:
            values[name] *= factor
    tilt = problem.layout.design.sites.tilt
    angles = np.degrees(np.arctan2(tilt[1], tilt[0])) + 180 * np.arange(ANGLES_TRIED) / ANGLES_TRIED
    variances = dict(zip((v.name for v in unknowns.variances), unknowns.variance_values(theta)))
    return [unknowns.theta(values | {"angle": angle}, variances) for angle in angles]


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
