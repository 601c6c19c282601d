"""The search for the variance parameters, from a quick solver to a careful one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qlbayes import linalg as solvers
from qlbayes.errors import FitError
from qlbayes.linalg import Solver
from qlbayes.model.model import Model
from qlbayes.ql import solving
from qlbayes.ql.layout import Layout
from qlbayes.ql.modes import best_mode
from qlbayes.ql.parameters import Unknowns
from qlbayes.ql.reml import Problem, climb
from qlbayes.ql.search import Solution, data_at, solve
from qlbayes.ql.start import Moments, first_guess
from qlbayes.spatial.kernel import Kernel

# As a share of the map's extent. On a map that is few ranges across the likelihood is flat,
# and the small errors of the quick solver would move the range and so the SEs.
LONG_RANGE = 0.08
# If the careful solver moves no SE by this share, its own error is less still, and it is the last.
AGREEMENT = 0.015
PILOT_VISITS = 800  # a sample on which a large problem with times or many levels finds its start
LEAST_SAMPLED = 2 * PILOT_VISITS  # on fewer visits, the sample would cost more than it saves
PILOT_TOLERANCE = 0.3  # in standard errors: a start need be no nearer


def follows_mean(model: Model) -> bool:
    """Whether the correlation follows the mean. A stated nugget fixes it for every row."""
    return model.correlation.nugget is None or (model.field is None and bool(model.effects))


def maximise(model: Model, layout: Layout, gamma: np.ndarray) -> Solution:
    """The restricted-likelihood estimates on `layout`, which may be a sample of the model's."""
    if model.field is not None and model.correlation.form.name == "Spherical":
        solution = _with_many_modes(model, layout, gamma)
    else:
        solution = _refined(solve(starting_point(model, layout, gamma, pilot=solve)))
    return _longer_range_first(solution)


def starting_point(
    model: Model,
    layout: Layout,
    gamma: np.ndarray,
    pilot: Callable[[Solution], Solution] | None = None,
) -> Solution:
    """The problem of a layout, at a first guess.

    A large dense problem takes that from a cheaper one. `pilot` is the search of the cheaper one
    if it has the same rows; by default it holds the coefficients.
    """
    like = None
    if model.field is not None:
        like = model.field.kernel({p.name: p.start for p in model.field.parameters})
    even = solving.has_even_noise(layout, follows_mean(model))
    solver = solving.likelihood_solver(layout, like, even)
    start = None
    if like is not None and isinstance(solver, solvers.Dense):
        size = solvers.dense_size(layout.design.visits.blocks)
        with suppress(FitError):  # the dense solver may yet succeed from the grid
            if solving.needs_dense(layout) and size > LEAST_SAMPLED:
                start = _from_a_sample(model, layout, gamma, solver)
            elif not solving.needs_dense(layout) and size > solvers.DENSE_THROUGHOUT:
                start = _from_sparse(model, layout, gamma, solver, like, pilot or _climbed)
    return start or _from_the_grid(model, layout, gamma, solver)


def _from_the_grid(model: Model, layout: Layout, gamma: np.ndarray, solver: Solver) -> Solution:
    loadings, columns, peak = data_at(layout.design, gamma, follows_mean(model))
    moments = Moments.of(layout, loadings, columns)
    unknowns = Unknowns.of(layout, model.field, model.correlation, moments.floors())
    problem = Problem.of(layout, solver, unknowns)
    return Solution(first_guess(problem, moments, loadings, columns), gamma, peak)


def _from_sparse(
    model: Model,
    layout: Layout,
    gamma: np.ndarray,
    solver: Solver,
    like: Kernel,
    search: Callable[[Solution], Solution],
) -> Solution | None:
    if like.form.name == "Spherical":  # its sparse likelihood may have other modes
        return None
    sparse = solvers.sparse_solver(layout.design.sites, like)
    return _under(solver, search(_from_the_grid(model, layout, gamma, sparse)))


def _from_a_sample(model: Model, layout: Layout, gamma: np.ndarray, solver: Solver) -> Solution:
    part, to_part = solving.sample(layout, PILOT_VISITS)
    pilot = _climbed(starting_point(model, part, to_part @ gamma)).point
    loadings, columns, peak = data_at(layout.design, gamma, follows_mean(model))
    floors = Moments.of(layout, loadings, columns).floors()
    unknowns = Unknowns.of(layout, model.field, model.correlation, floors)
    values = pilot.problem.unknowns.field_values(pilot.theta)
    theta = unknowns.theta(values, pilot.covariance.variances.of)
    point = Problem.of(layout, solver, unknowns).point(theta, loadings, columns)
    return Solution(point, gamma, peak)


def _climbed(start: Solution) -> Solution:
    return replace(start, point=climb(start.point, PILOT_TOLERANCE))


def _under(solver: Solver, solution: Solution) -> Solution | None:
    """The same estimates under another solver; None if it finds the covariance singular."""
    point = solution.point
    moved = point.moved_to(point.theta, replace(point.problem, solver=solver))
    quick = solution.quick or point.problem.solver
    return None if moved is None else replace(solution, point=moved, quick=quick)


def _finished_by(solver: Solver, solution: Solution) -> Solution:
    start = _under(solver, solution)
    return solution if start is None else solve(start)


def _refined(quick: Solution) -> Solution:
    """Go on from the quick solver to better ones, for as long as the SEs could depend on it."""
    sites = quick.point.problem.layout.design.sites
    kernel = quick.point.covariance.variances.kernel
    if kernel is None or quick.point.problem.solver.exact or len(sites) > solvers.CAREFUL_SITES:
        return quick
    # The nearest neighbours are not the most correlated ones in a turned field.
    turned = kernel.angle != 0
    if not turned and max(kernel.ranges) < LONG_RANGE * sites.extent:
        return quick
    if turned and (direct := solvers.direct_solver(sites, kernel)):
        return _finished_by(direct, quick)
    careful = _finished_by(solvers.sparse_solver(sites, kernel, careful=True), quick)
    if np.abs(careful.point.standard_errors / quick.point.standard_errors - 1).max() < AGREEMENT:
        return careful
    direct = solvers.direct_solver(sites, kernel)
    return careful if direct is None else _finished_by(direct, careful)


def _with_many_modes(model: Model, layout: Layout, gamma: np.ndarray) -> Solution:
    """The spherical model: the quick solver maps the modes, and the best one chooses among them."""
    first = solve(starting_point(model, layout, gamma))
    problem = first.point.problem
    sites = layout.design.sites
    kernel = first.point.covariance.variances.kernel
    assert kernel is not None
    has_modes = problem.unknowns.is_range.any()
    if problem.solver.exact or len(sites) > solvers.CAREFUL_SITES:
        return best_mode(first) if has_modes else first

    def best_solver(near: Kernel) -> Solver:
        return solvers.direct_solver(sites, near) or solvers.sparse_solver(
            sites, near, careful=True
        )

    return best_mode(first, best_solver) if has_modes else _finished_by(best_solver(kernel), first)


def _longer_range_first(solution: Solution) -> Solution:
    """An estimated angle in [0, 180), of the longer range if both were estimated."""
    point = solution.point
    unknowns = point.problem.unknowns
    names = [parameter.name for parameter in unknowns.of_field]
    if "angle" not in names:
        return solution
    theta = point.theta.copy()
    angle = names.index("angle")
    ranges = np.flatnonzero(unknowns.is_range)
    if len(ranges) == 2 and theta[ranges[0]] < theta[ranges[1]]:
        theta[ranges] = theta[ranges[::-1]]
        theta[angle] += np.pi / 2
    theta[angle] %= np.pi
    return replace(solution, point=point.moved_to(theta) or point)
