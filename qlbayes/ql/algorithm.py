"""The default QL estimator, in the symbols of docs/models.md.

The coefficients solve the quasi-score equation ``D' inv(R) r = 0`` (`score`). The parameters theta
of the working covariance R maximise the restricted likelihood of the Pearson residuals r (`reml`).
Each depends on the other, so `alternate` takes one step in each, in turn.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlbayes.errors import FitError
from qlbayes.fitting.glm import fit_glm
from qlbayes.linalg.limits import refuse_oversize
from qlbayes.linalg.plan import Plan, RowSolver
from qlbayes.model.model import Model
from qlbayes.ql import stated
from qlbayes.ql.covariance import Structure, WorkingCovariance
from qlbayes.ql.inference import Inference
from qlbayes.ql.large_effects import allow_for_size
from qlbayes.ql.modes import best_mode
from qlbayes.ql.record import Estimate, standard_errors
from qlbayes.ql.reml import AverageInformation, Point, Solution
from qlbayes.ql.score import (
    NoRootError,
    Root,
    Step,
    follows_mean,
    has_run_away,
    not_converged,
    scaled_loadings,
    shortened,
    solve_score,
    working_columns,
    working_data,
)
from qlbayes.ql.spatial_share import averaged_over_share
from qlbayes.ql.start import starting_point

MOST_TURNS = 100
PATIENCE = 15  # turns, after which the two updates are taken to be chasing each other
TOLERANCE = {  # in standard errors
    "linear": 0.001,  # such a model has an exact answer, which users compare with other programs'
    "exact": 0.01,
    "approximate": 0.02,  # still below such a solver's own error
    "last resort": 0.1,  # for theta, once damped steps crawl; the score is then solved in full
}
USUAL_RATE = 0.3  # of a step to the one before it; the search is never assumed to be quicker
FRESH_LOADINGS = 0.002  # a relative change in them that is not worth a new factor of R


class Fitted(NamedTuple):
    estimate: Estimate  # what is kept
    root: Root  # the factored R of every row, and the last scoring step, for the checks
    solution: Solution | None  # the end of the search for theta, if there was one


def estimate(model: Model, method: str, plan: Plan) -> Fitted:
    """From a model to numbers.

    A family's own parameters are held at those of the plain regression. They only scale the
    residuals, since R's residual variance is free; `family_parameters` reports the two together.
    """
    refuse_oversize(Structure.of(model), len(model.design.terms))
    if method == "lin-clayton":
        model = stated.as_the_paper_has_it(model)
        stated.refuse_beyond_the_paper(model)
    stated.refuse_impossible(model)
    plain = fit_glm(model.design)
    model = model.with_family(plain.family.with_link_loadings(False))
    try:
        if method == "lin-clayton":
            return Fitted(*stated.as_published(model, plan, plain.gamma), None)
        if stated.leaves_only_dispersion(model):
            return Fitted(*stated.with_known_correlation(model, plan, plain.gamma), None)
        if not follows_mean(model):
            return by_reml(model, plan, plain.gamma)
        with suppress(FitError):
            return by_reml(model, plan, plain.gamma)
        # If the loadings are the working weights, a change of level is one with the shared terms,
        # and the link's curvature cannot drive it away (marginal quasi-likelihood).
        return by_reml(model.with_family(model.family.with_link_loadings(True)), plan, plain.gamma)
    except NoRootError:
        raise not_converged(model) from None


def by_reml(model: Model, plan: Plan, gamma: np.ndarray) -> Fitted:
    """The default estimator, from the plain regression's coefficients."""
    structure = Structure.of(model)

    # theta comes from a sample of a very large map, and from ever better solvers while they matter.
    sample, to_sample = structure.sample(plan.sample_size(structure))
    solution = alternate(starting_point(model, sample, plan, to_sample @ gamma))
    solution = _longer_range_first(_refined(solution, plan))
    gamma = gamma + to_sample.T @ (solution.gamma - to_sample @ gamma)

    # The coefficients and their covariance come from every row, by the most accurate solver.
    R, tolerance = solution.point.covariance, 1e-7
    if sample is not structure or not R.solver.exact:
        w = scaled_loadings(model.design, model.design.eta(gamma), solution.peak)
        R = WorkingCovariance.solved_best(structure, plan, w, R.variances, estimated=True)
        tolerance = 1e-4  # an iterative solver's own error would hide a smaller step
    root = solve_score(R, gamma, tolerance, solution.peak if model.family.link_loadings else None)
    return Fitted(_summarised(model, plan, solution, root), root, solution)


def alternate(start: Solution) -> Solution:
    """A REML step in theta, then a step of Fisher scoring in gamma, until neither moves."""
    point, gamma, peak = start.point, start.gamma, start.peak
    problem, design = point.problem, point.problem.structure.design
    tolerance = TOLERANCE["exact" if problem.solver.exact else "approximate"]
    if design.family.is_linear and problem.solver.exact:
        tolerance = TOLERANCE["linear"]
    reml = AverageInformation(tolerance)
    damping, last_size = 1.0, np.inf
    for turn in range(1, MOST_TURNS + 1):
        better = reml.step(point, damping)
        scoring = _scoring_step(better, gamma, is_capped=peak is None)

        # The steps shrink geometrically, so the next one can be foretold without computing it.
        size = max(scoring.size, 0 if better is point else reml.size)
        if size * np.clip(size / last_size, USUAL_RATE, 1) <= tolerance:
            return replace(start, point=better, gamma=gamma, peak=peak)
        last_size = size
        if turn % PATIENCE == 0:
            damping /= 2
            tolerance = TOLERANCE["last resort"] if design.family.link_loadings else tolerance

        gamma = gamma + damping * shortened(design, scoring.change)
        if has_run_away(design, gamma):
            break
        w, columns, new_peak = working_data(design, gamma, follows_mean=peak is not None)
        if np.abs(w / better.covariance.loadings - 1).max() > FRESH_LOADINGS:
            point, peak = problem.point(better.theta, w, columns), new_peak
        else:
            point = Point(problem, better.theta, better.covariance, columns)
    raise not_converged()


def _scoring_step(point: Point, gamma: np.ndarray, is_capped: bool) -> Step:
    """The likelihood may have seen capped residuals, but the score never does."""
    design = point.problem.structure.design
    if is_capped and design.family.count_capped(design.y, design.trials, design.eta(gamma)):
        return Step.at(point.covariance, working_columns(design, gamma))
    return point.step


def _refined(solution: Solution, plan: Plan) -> Solution:
    """Go on to better solvers, for as long as the SEs could depend on it."""
    problem, kernel = solution.point.problem, solution.point.covariance.variances.kernel
    if kernel is None:
        return solution
    structure = problem.structure
    if problem.parameters.is_range.any() and kernel.form.compact:  # then there are many modes
        return best_mode(solution, plan, alternate)
    if problem.solver.nodes.exact:
        return solution
    if kernel.form.compact and plan.can_refine(structure):  # which Vecchia's solver suits poorly
        return _finished_by(plan.most_accurate(structure, kernel), solution)
    for solver in plan.refinements(structure, problem.solver, kernel):
        before, solution = solution.point.standard_errors, _finished_by(solver, solution)
        if np.abs(solution.point.standard_errors / before - 1).max() < plan.agreement:
            break
    return solution


def _finished_by(solver: RowSolver, solution: Solution) -> Solution:
    """The estimates under another solver, unless that finds the covariance singular."""
    point = solution.point
    moved = point.moved_to(point.theta, replace(point.problem, solver=solver))
    first_solver = solution.first_solver or point.problem.solver
    if moved is None:
        return solution
    return alternate(replace(solution, point=moved, first_solver=first_solver))


def _longer_range_first(solution: Solution) -> Solution:
    """An estimated angle in [0, 180), of the longer range if both were estimated."""
    point = solution.point
    parameters = point.problem.parameters
    if "angle" not in [parameter.name for parameter in parameters.of_field]:
        return solution
    theta = point.theta.copy()
    angle = parameters.names.index("angle")
    ranges = np.flatnonzero(parameters.is_range)
    if len(ranges) == 2 and theta[ranges[0]] < theta[ranges[1]]:
        theta[ranges] = theta[ranges[::-1]]
        theta[angle] += np.pi / 2
    theta[angle] %= np.pi
    return replace(solution, point=point.moved_to(theta) or point)


def _summarised(model: Model, plan: Plan, solution: Solution, root: Root) -> Estimate:
    """With the corrections of `inference`, and the standard errors of the variances."""
    design, R, searched = model.design, root.covariance, solution.point
    problem, theta = searched.problem, searched.theta
    columns = working_columns(design, root.gamma)
    final = Point(replace(problem, structure=R.structure), theta, R, columns, root.step)
    df = stated.dispersion_df(design, root.gamma)
    scale = 1.0
    if follows_mean(model):
        steepness = R.steepness(root.gamma)
        inference = Inference.corrected(root.gamma, final, searched.information, df, steepness**-2)
        if model.field is not None and design.sites.graph is not None:
            inference = averaged_over_share(inference, searched, steepness**-2)
        inference = allow_for_size(inference, R, root.step)
    else:
        scale = design.family.dispersion_factor(design.y, design.trials, design.eta(root.gamma))
        inference = Inference.corrected(root.gamma, final, searched.information, df, scale)

    solver = R.solver.name
    if R.solver is not searched.covariance.solver:
        solver += f"; correlation estimated by {problem.solver.name}"
    if problem.structure is not R.structure:
        solver += f" on {len(problem.structure.design.sites):,} of the sites"
    return Estimate(
        inference=inference,
        field=problem.parameters.field_values(theta),
        variances={name: scale * value for name, value in R.variances.of.items()},
        peak=solution.peak,
        errors=standard_errors(searched, R, scale),
        solver=solver,
        steps=root.count,
        shapes={name: factor.tolist() for name, factor in R.variances.shapes.items()},
        smooths=dict(R.variances.smooths),
        edf=root.effective_df(),
        plan=plan.name,
        approximate=not (R.solver.exact and problem.solver.exact),
        family_values=design.family.values,
        link_loadings=design.family.link_loadings,
    )
