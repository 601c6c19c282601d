"""The two estimators, from a design to numbers."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qlbayes.errors import DataError
from qlbayes.fitting import variogram
from qlbayes.fitting.glm import fit_glm
from qlbayes.model.design import Design
from qlbayes.ql import reml
from qlbayes.ql.inference import Inference
from qlbayes.ql.modes import best_mode
from qlbayes.ql.parameters import Parameters
from qlbayes.ql.working import count_capped, score, trial_correlation, working_columns
from qlbayes.spatial.correlation import (
    Correlation,
    Independent,
    Spherical,
    kernel_of,
    ranges_of,
    with_ranges,
)
from qlbayes.spatial.solvers import CAREFUL_SITES, Solver, choose_solver, refuse_oversize

MAX_LIKELIHOOD_SITES = 60_000  # on larger maps, range and nugget come from tiles with this many
LONG_RANGE = 0.08  # as a share of the map's extent


@dataclass(frozen=True)
class Estimate:
    correlation: Correlation
    dispersion: float
    inference: Inference
    solver: str
    steps: int
    longest_range: float  # that was allowed
    information: np.ndarray  # on the REML parameters and the log dispersion; may be empty

    def gamma_on(self, design: Design) -> np.ndarray:
        """The coefficients on the design's basis; a loaded fit may have been made on another."""
        return np.linalg.solve(design.basis[1], self.inference.back) @ self.inference.gamma

    def mean(self, design: Design) -> np.ndarray:
        """The fitted probability of each row."""
        return design.family.mean(design.eta(self.gamma_on(design)))


def estimate(design: Design, model: Correlation, method: str) -> Estimate:
    refuse_oversize(design.sites, len(design.terms))
    if method == "lin-clayton" and model.nugget is None:
        model = model.replace(nugget=0)
    if model.nugget == 1 and not model.site_share:
        model = Independent()
    _refuse_impossible(design, model)
    start = fit_glm(design).gamma
    return (_restricted if method == "reml" else _as_published)(design, model, start)


def exact_solver(design: Design, model: Correlation) -> Solver:
    """The most accurate solver for a known correlation."""
    return _choose(design, model, likelihood=False)


def _choose(design: Design, model: Correlation, **options: bool) -> Solver:
    settled = None not in ranges_of(model)
    kernel = None if model.nugget == 1 else kernel_of(with_ranges(model, [1, 1]))
    even, noisy = _even(design), model.nugget != 0
    return choose_solver(design.sites, kernel, even=even, noisy=noisy, settled=settled, **options)


def _as_published(design: Design, model: Correlation, start: np.ndarray) -> Estimate:
    if None in ranges_of(model):
        model = variogram.fit_model(design, variogram.site_sums(design), model)[0]
    solver = exact_solver(design, model)
    gamma, step, steps = score(design, trial_correlation(design, solver, model), start)
    inference = Inference.asymptotic(gamma, design.basis[1], step.covariance)
    longest = variogram.range_bounds(design)[1]
    return Estimate(model, 1.0, inference, solver.name, steps, longest, np.zeros((0, 0)))


def _restricted(design: Design, model: Correlation, gamma: np.ndarray) -> Estimate:
    free, theta, found = Parameters.of(design, model), np.zeros(0), None
    solver, name = None, ""
    if free.names:
        part, to_part = _sample(design, MAX_LIKELIHOOD_SITES)
        found, moved = _maximise(part, free, to_part @ gamma)
        search, theta, gamma = found.problem.solver, found.theta, moved if part is design else gamma
        if search.exact and part is design:
            solver = search
        else:
            name = f"; correlation estimated by {search.name}"
            name += f" on {len(part.sites):,} of the sites" * (part is not design)
    solver = solver or exact_solver(design, model)
    problem = reml.Problem(design, solver, free)
    correlation = problem.correlation(theta)
    gamma, step, steps = score(design, correlation, gamma)
    columns = working_columns(design, gamma, capped=True)
    same = not count_capped(design, design.basis[0] @ gamma + design.offset)
    point = reml.Point(problem, theta, columns, correlation, step if same else None)
    dispersion = point.dispersion * design.family.dispersion_factor(
        design.y, design.trials, design.eta(gamma)
    )
    information = (found or point).information
    longest = variogram.range_bounds(design)[1]
    if found and free.ranges:
        longest = float(np.exp(found.problem.free.upper[0]))
    inference = Inference.corrected(gamma, point, information, dispersion)
    return Estimate(
        free.at(theta), dispersion, inference, solver.name + name, steps, longest, information
    )


def _maximise(design: Design, free: Parameters, gamma: np.ndarray) -> tuple[reml.Point, np.ndarray]:
    """The REML estimates, by the quick solver unless its small errors would show in the SEs."""
    sites = design.sites
    choose = partial(_choose, design, likelihood=True)
    careful = isinstance(free.model, Spherical)  # its likelihood has many modes of like height
    problem = reml.Problem(design, choose(free.model, careful=careful), free)
    found, gamma = reml.estimate(problem, reml.first_guess(problem, gamma), gamma)
    if careful and free.ranges:
        found, gamma = best_mode(found, gamma)
    if problem.solver.exact or len(sites) > CAREFUL_SITES:
        return found, gamma
    model = free.at(found.theta)
    # On a map that is few ranges across, the likelihood is flat and the SEs follow the range.
    if not careful and np.max(ranges_of(model)) < LONG_RANGE * sites.extent:
        return found, gamma
    solver = choose(model, careful=True)
    if solver.name == problem.solver.name:
        return found, gamma
    return reml.estimate(replace(found.problem, solver=solver), found.theta, gamma)


def _even(design: Design) -> bool:
    return bool(np.ptp(design.site_trials) == 0)


def _sample(design: Design, most: int) -> tuple[Design, np.ndarray]:
    """Small tiles spread evenly over the map, so that both short and long lags are present."""
    if len(design.sites) <= most:
        return design, np.eye(len(design.terms))
    tile = np.floor(design.sites.upright() / 12 + 0.01)
    rank = (tile @ [0.7548776662, 0.5698402910] + 0.6180339887 * design.sites.group) % 1
    return design.at_sites(rank <= np.partition(rank, most)[most])


def _refuse_impossible(design: Design, model: Correlation) -> None:
    if design.replicated and (model.nugget == 0 or model.site_share == 1):
        raise DataError(
            "Some sites are repeated, or have several trials. With no nugget of their own, the "
            "outcomes at one site would have to be identical. Give one, as in "
            'correlation=qb.Exponential(nugget=0.5), or let method="reml" estimate it.'
        )
    if isinstance(model.range, tuple):
        for name, value, side in zip(design.source.coords, model.range, design.sites.sides):
            if value is None and side == 0:
                raise DataError(
                    f"All sites have the same {name!r}, so it has no range. Use one range."
                )
