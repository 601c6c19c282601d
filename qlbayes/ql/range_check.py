"""Whether the answer changes over the ranges that the data allow."""

from dataclasses import replace

import numpy as np

from qlbayes.errors import FitError
from qlbayes.fitting.checks import Check
from qlbayes.model.description import Model
from qlbayes.ql.record import Estimate
from qlbayes.ql.reml import Point, climb
from qlbayes.ql.search import Solution, alternate
from qlbayes.spatial.correlation import ranges_of

WELL_KNOWN = 0.5  # the SE of a log range, below which the SEs' own corrections cover it
ALLOWED = 1.92  # the fall in log likelihood at the ends of a 95% interval
HOPELESS = 10 * ALLOWED  # a fall that refitting the other parameters could not mend
BEYOND = 2  # extents; over the map such a field is all but a plane, as any longer one is
RANGES_TRIED = 4  # from the sites' spacing to half the map
# The reported interval already allows for an uncertain range. It fails if a rival's interval
# reaches this many half-widths from the estimate, where a p of 0.003 would be only 0.05.
MOST_REACH = 1.5


def range_check(model: Model, estimate: Estimate, solution: Solution | None) -> Check:
    """`solution` is where the likelihood's search ended, if there was one."""
    field = model.field
    if field is None:
        return Check("range", True, "The model has no spatial part.")
    ranges = dict(zip(field.range_names, field.kernel(estimate.field).ranges))
    shown = " and ".join(f"{value:.4g}" for value in ranges.values())
    figure = f"The range is {shown}; the study area is {field.extent:.4g} across."
    estimated = {name: value for name, value in ranges.items() if name in estimate.field}
    if estimate.cut_short:
        return Check(
            "range",
            False,
            figure,
            "The likelihood favours a longer range, but there the quasi-score equation has no "
            "root. So the range was shortened, and the SEs may be too small. Use qb.fit_bayes.",
        )
    if max((v for k, v in ranges.items() if k not in estimated), default=0) > field.extent:
        remedy = "It was fixed beyond the study area. Let it be estimated, or try shorter ranges."
        return Check("range", False, figure, remedy)
    log_errors = [estimate.errors.get(name, 0.0) / value for name, value in estimated.items()]
    beyond = max(ranges.values()) > field.extent
    if max(log_errors, default=0) < WELL_KNOWN and not beyond:
        return Check("range", True, figure)
    if solution is None:
        remedy = 'It lies beyond the study area. Fit it again with method="reml".'
        return Check("range", not beyond, figure, remedy)

    reach, at_range = _rival_reach(model, estimate, solution)
    terms = model.design.terms
    affected = tuple(t for t, r in zip(terms, reach) if r > MOST_REACH and t in model.design.slopes)
    if not affected:
        note = "The data do not pin the range down, but the answer holds over all that they allow."
        return Check("range", True, figure, note=note)
    worst = max((terms.index(term) for term in affected), key=lambda k: reach[k])
    lengths = tuple(float(f"{length:.3g}") for length in at_range[worst])
    rival = model.correlation.replace(range=lengths if len(lengths) == 2 else lengths[0])
    allowed = " and ".join(f"{length:g}" for length in lengths)
    return Check(
        "range",
        False,
        f"{figure} The data allow {allowed} too, and then the interval of "
        f"{terms[worst]} reaches {reach[worst]:.1f} times as far (at most {MOST_REACH} wanted).",
        f"Report the fit with correlation=qb.{rival!r} beside this one, or run qb.sensitivity.",
        terms=affected,
    )


def _rival_reach(
    model: Model, estimate: Estimate, solution: Solution
) -> tuple[np.ndarray, np.ndarray]:
    """By term, how far the intervals at other allowed ranges reach, and at which ranges.

    A rival holds the range, or the geometric mean of two, and refits the other parameters. If
    that loses d in log likelihood, its interval is its estimate +- ``sqrt(2 (ALLOWED - d))`` SEs.
    The reach is from the reported estimate to the far end of that, in reported half-widths.
    """
    best = solution.point
    problem, back = best.problem, best.problem.layout.design.basis.back
    is_range, sites = problem.unknowns.is_range, model.design.sites
    rows = np.eye(len(model.design.terms))

    def se(point: Point) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(back @ point.step.covariance @ back.T), 1e-300))

    # In the search's own SEs, since it may have seen only a sample of the map.
    inference = estimate.inference
    plug_in = np.sqrt(np.diag(inference.back @ inference.plug_in @ inference.back.T))
    half_width = inference.half_width(rows, 0.95) / plug_in
    is_slope = np.isin(model.design.terms, model.design.slopes)

    def reach_of(point: Point, gamma: np.ndarray, fall: float) -> np.ndarray:
        moved = np.abs(back @ (gamma + point.step.change - solution.gamma - best.step.change))
        return (moved + np.sqrt(2 * fall) * se(point)) / se(best) / half_width

    reach = np.zeros(len(rows))
    at_range = np.zeros((len(rows), len(ranges_of(model.correlation))))
    within = np.geomspace(sites.spacing, max(sites.extent / 2, sites.spacing), RANGES_TRIED)
    for length in [*within, BEYOND * sites.extent]:
        shift = np.log(length) - best.theta[is_range].mean()
        theta = np.clip(best.theta + shift * is_range, problem.lower, problem.upper)
        rival = best.moved_to(theta, problem.holding(is_range, theta))
        if rival is None or rival.loss > best.loss + HOPELESS:
            continue
        rival = climb(rival, tolerance=0.3, most_steps=4)
        # The rival has used up part of the allowed fall, as in a profile-likelihood interval.
        left = ALLOWED - max(rival.loss - best.loss, 0)
        if left <= 0:
            continue
        far = reach_of(rival, solution.gamma, left)
        if far[is_slope].max() > MOST_REACH:  # one scoring step can overshoot, so find the root
            try:
                root = alternate(replace(solution, point=rival))
            except FitError:  # this range gives no answer at all
                continue
            far = reach_of(root.point, root.gamma, left)
        if (kernel := rival.covariance.variances.kernel) is not None:
            at_range[far > reach] = kernel.ranges
        reach = np.maximum(far, reach)
    return reach, at_range
