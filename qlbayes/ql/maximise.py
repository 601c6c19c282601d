"""The search for the variance parameters, from a quick solver to a careful one."""

from dataclasses import replace

import numpy as np

from qlbayes.model.description import Model
from qlbayes.ql import solving
from qlbayes.ql.layout import Layout
from qlbayes.ql.modes import best_mode
from qlbayes.ql.reml import Problem, climb
from qlbayes.ql.search import Solution, data_at, solve
from qlbayes.ql.start import Moments, first_guess
from qlbayes.ql.unknowns import Unknowns
from qlbayes.spatial import solvers
from qlbayes.spatial.kernel import Kernel

# As a share of the map's extent. On a map that is few ranges across the likelihood is flat,
# and the small errors of the quick solver would move the range and so the SEs.
LONG_RANGE = 0.08
PILOT_VISITS = 800  # a sample on which a large dense problem finds its start


def follows_mean(model: Model) -> bool:
    """Whether the correlation follows the mean. A stated nugget fixes it for every row."""
    return model.correlation.nugget is None or (model.field is None and bool(model.effects))


def maximise(model: Model, layout: Layout, gamma: np.ndarray) -> Solution:
    """The restricted-likelihood estimates on `layout`, which may be a sample of the model's."""
    many_modes = model.field is not None and model.correlation.form.name == "Spherical"
    even = solving.has_even_noise(layout, follows_mean(model))
    solution = solve(starting_point(model, layout, gamma, careful=many_modes))
    problem = solution.point.problem
    if many_modes and problem.unknowns.is_range.any():
        solution = best_mode(solution)
    kernel = solution.point.covariance.variances.kernel
    if kernel is not None and not problem.solver.exact and _needs_care(layout, kernel, many_modes):
        solver = solving.likelihood_solver(layout, kernel, even, careful=True, settled=True)
        if solver.name != problem.solver.name:
            careful = replace(solution.point.problem, solver=solver)
            point = solution.point.moved_to(solution.point.theta, careful)
            solution = solve(replace(solution, point=point)) if point else solution
    return _longer_range_first(solution)


def starting_point(
    model: Model, layout: Layout, gamma: np.ndarray, careful: bool = False
) -> Solution:
    """The problem of a layout, at a first guess."""
    loadings, columns, peak = data_at(layout.design, gamma, follows_mean(model))
    moments = Moments.of(layout, loadings, columns)
    unknowns = Unknowns.of(layout, model.field, model.correlation, moments.floors())
    like = None
    if model.field is not None:
        like = model.field.kernel({p.name: p.start for p in model.field.parameters})
    even = solving.has_even_noise(layout, follows_mean(model))
    problem = Problem.of(layout, solving.likelihood_solver(layout, like, even, careful), unknowns)

    point = None
    is_dense = isinstance(problem.solver, solvers.Dense)
    if is_dense and solving.dense_size(layout.design.visits.blocks) > 2 * PILOT_VISITS:
        part, to_part = solving.sample(layout, PILOT_VISITS)
        pilot = climb(starting_point(model, part, to_part @ gamma, careful).point, tolerance=0.3)
        values = pilot.problem.unknowns.field_values(pilot.theta)
        theta = unknowns.theta(values, pilot.covariance.variances.of)
        point = problem.try_point(theta, loadings, columns)
    return Solution(point or first_guess(problem, moments, loadings, columns), gamma, peak)


def _needs_care(layout: Layout, kernel: Kernel, many_modes: bool) -> bool:
    sites = layout.design.sites
    if len(sites) > solvers.CAREFUL_SITES:
        return False
    # The nearest neighbours are not the most correlated ones in a turned field.
    return many_modes or kernel.angle != 0 or max(kernel.ranges) >= LONG_RANGE * sites.extent


def _longer_range_first(solution: Solution) -> Solution:
    """An estimated angle in [0, 180), of the longer range if both were estimated."""
    point, unknowns = solution.point, solution.point.problem.unknowns
    names = [parameter.name for parameter in unknowns.of_field]
    if "angle" not in names:
        return solution
    theta, angle = point.theta.copy(), names.index("angle")
    ranges = np.flatnonzero(unknowns.is_range)
    if len(ranges) == 2 and theta[ranges[0]] < theta[ranges[1]]:
        theta[ranges] = theta[ranges[::-1]]
        theta[angle] += np.pi / 2
    theta[angle] %= np.pi
    return replace(solution, point=point.moved_to(theta) or point)
