"""Whether the answer changes over the ranges that the data allow."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from qlbayes.errors import FitError
from qlbayes.fitting.checks import Check
from qlbayes.model.model import Model
from qlbayes.ql.algorithm import alternate
from qlbayes.ql.record import Estimate
from qlbayes.ql.reml import Point, Solution, maximise

WELL_KNOWN = 0.5  # the SE of a log range, below which the SEs' own corrections cover it
ALLOWED = 1.92  # the fall in log likelihood at the ends of a 95% interval
HOPELESS = 10 * ALLOWED  # a fall that refitting the other parameters could not mend
BEYOND = 2  # extents; over the map such a field is all but a plane, as any longer one is
RANGES_TRIED = 4  # from the sites' spacing to half the map
# The reported interval already allows for an uncertain range. It fails if one at another range
# reaches this many half-widths from the estimate, where a p of 0.003 would be only 0.05.
MOST_REACH = 1.5
HARMLESS = 0.9  # of that reach, before a refit, which may move it a little


def range_check(model: Model, estimate: Estimate, solution: Solution | None) -> Check:
    """`solution` is where the likelihood's search ended, if there was one."""
    field = model.field
    if field is None:
        return Check("range", True, "The model has no spatial part.")
    if not field.range_names:
        return Check("range", True, "A graph of neighbours has no range.")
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

    profile = list(_Profile(model, estimate, solution))
    terms = model.design.terms
    reach = np.max([np.zeros(len(terms)), *(other.reach for other in profile)], axis=0)
    affected = tuple(t for t, r in zip(terms, reach) if r > MOST_REACH and t in model.design.slopes)
    if not affected:
        note = "The data do not pin the range down, but the answer holds over all that they allow."
        return Check("range", True, figure, note=note)
    worst = max((terms.index(term) for term in affected), key=lambda k: reach[k])
    farthest = max(profile, key=lambda other: other.reach[worst])
    lengths = tuple(float(f"{length:.3g}") for length in farthest.ranges)
    other = model.correlation.replace(range=lengths if len(lengths) == 2 else lengths[0])
    allowed = " and ".join(f"{length:g}" for length in lengths)
    return Check(
        "range",
        False,
        f"{figure} The data allow {allowed} too, and then the interval of "
        f"{terms[worst]} reaches {reach[worst]:.1f} times as far (at most {MOST_REACH} wanted).",
        f"Report the fit with correlation=qb.{other!r} beside this one, or run qb.sensitivity.",
        terms=affected,
    )


class ProfilePoint(NamedTuple):
    """The answer at another range that the data allow."""

    ranges: tuple[float, ...]
    reach: np.ndarray  # by term


class _Profile:
    """The ranges that could change the answer.

    Each point holds the range, or the geometric mean of two, and refits the other parameters. If
    that loses d in log likelihood, its interval is its estimate +- ``sqrt(2 (ALLOWED - d))`` SEs.
    The reach is from the reported estimate to the far end of that, in reported half-widths.
    """

    def __init__(self, model: Model, estimate: Estimate, solution: Solution) -> None:
        design = model.design
        best = solution.point
        if solution.first_solver is not None and model.correlation.angle == 0:
            best = (
                best.moved_to(best.theta, replace(best.problem, solver=solution.first_solver))
                or best
            )
        self._solution = solution
        self._best = best
        self._sites = design.sites
        self._is_range = best.problem.parameters.is_range
        self._is_slope = np.isin(design.terms, design.slopes)
        # In the search's own SEs, since it may have seen only a sample of the map.
        inference = estimate.inference
        plug_in = np.sqrt(np.diag(inference.back @ inference.plug_in @ inference.back.T))
        critical = inference.half_width(np.eye(len(plug_in)), 0.95) / plug_in
        self._half_width = critical * best.standard_errors

    def __iter__(self) -> Iterator[ProfilePoint]:
        """From each end inwards, until a range is harmless: nearer ones then are too."""
        sites = self._sites
        within = np.geomspace(sites.spacing, max(sites.extent / 2, sites.spacing), RANGES_TRIED)
        shifts = np.log([*within, BEYOND * sites.extent]) - self._best.theta[self._is_range].mean()
        for side in (shifts[shifts < 0], shifts[shifts >= 0][::-1]):
            for shift in takewhile(lambda shift: not self._is_harmless(shift), side):
                if (other := self._refitted(shift)) is not None:
                    yield other

    def _is_harmless(self, shift: float) -> bool:
        """Whether the answer would hold at this range even if it lost no likelihood."""
        point = self._moved(shift, generous=True)
        if point is None:
            return False
        reach = self._reach(point, self._solution.gamma, ALLOWED)
        return bool(reach[self._is_slope].max() < HARMLESS * MOST_REACH)

    def _refitted(self, shift: float) -> ProfilePoint | None:
        """None if the data do not allow this range."""
        least = self._best.loss
        point = self._moved(shift, generous=False)
        if point is None or point.loss > least + HOPELESS:
            return None
        point = maximise(point, tolerance=0.3, most_steps=4)
        # The point has used up part of the allowed fall, as in a profile-likelihood interval.
        left = ALLOWED - max(point.loss - least, 0)
        if left <= 0:
            return None
        reach = self._reach(point, self._solution.gamma, left)
        if reach[self._is_slope].max() > MOST_REACH:  # one scoring step can overshoot the root
            try:
                root = alternate(replace(self._solution, point=point))
            except FitError:  # this range gives no answer at all
                return None
            reach = self._reach(root.point, root.gamma, left)
        kernel = point.covariance.variances.kernel
        assert kernel is not None
        return ProfilePoint(kernel.ranges, reach)

    def _moved(self, shift: float, generous: bool) -> Point | None:
        """The estimate with its log ranges shifted, and held there.

        A `generous` longer field gets the variance that keeps its semivariogram at the fitted
        range, as a refit would give it (Zhang 2004); and some variance even if it had none.
        """
        best = self._best
        problem = best.problem
        theta = best.theta + shift * self._is_range
        kernel = best.covariance.variances.kernel
        if generous and shift > 0 and kernel is not None:
            rise, stretched_rise = 1 - kernel.form.shape(np.exp([0, -shift]))
            theta += np.log(rise / stretched_rise) * problem.parameters.is_field_variance
        theta = np.clip(theta, problem.lower, problem.upper)
        return best.moved_to(theta, problem.holding(self._is_range, theta))

    def _reach(self, point: Point, gamma: np.ndarray, fall: float) -> np.ndarray:
        back = point.problem.structure.design.basis.back
        reported = self._solution.gamma + self._best.step.change
        moved = np.abs(back @ (gamma + point.step.change - reported))
        return (moved + np.sqrt(2 * fall) * point.standard_errors) / self._half_width
