"""The check `unmodelled_dependence`: enlarge the model by one candidate term at a time.

The check fails if the data show the term, and it widens a standard error. Most candidates need no
refit: a term can widen an SE only if the estimate's weights line up with it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from qlbayes.errors import DataError, FitError
from qlbayes.fitting.checks import Check
from qlbayes.linalg.dense import Dense
from qlbayes.linalg.layout import same_partition
from qlbayes.linalg.limits import refuse_oversize
from qlbayes.linalg.plan import Plan, RowSolver
from qlbayes.linalg.priors import TermDesign
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, SITE_NOISE, VISIT_NOISE
from qlbayes.ql.checks import candidates
from qlbayes.ql.checks.candidates import Finding, Label, positions
from qlbayes.ql.checks.remedies import MOST_WIDENING, Answers, Call
from qlbayes.ql.checks.slopes import slope_findings
from qlbayes.ql.covariance import Structure
from qlbayes.ql.reml import Point, Problem, maximise
from qlbayes.ql.start import STRETCH, Moments, starting_point
from qlbayes.ql.working_fit import WorkingFit

NAME = "unmodelled_dependence"
LEVEL = 0.05  # of the likelihood-ratio tests; for a variance, the statistic must pass 2.7
SAMPLE = 1_000  # visits on which a large map is refitted
LEAST_ALIGNMENT = 1.5  # of the weights with a label; it is 1 for a label dealt at random
LEAST_ANISOTROPY = 0.05  # of the weights; the SD of this index is about 0.5 / sqrt(sites)
# The likelihood-ratio statistic is about the score squared, over the share of the information that
# the field leaves to the label. From a lower score, 2.7 would need a share under a tenth.
LEAST_SCORE = 0.5
MOST_LABELS = 3  # that are refitted, the best aligned first
NEIGHBOURS = 8  # of a site, over which anisotropy is measured: the ring round a lattice's cell
ANISOTROPY_SITES = 4_000  # round which it is measured; they fix it to under 0.01
LEAST_SITES = 30  # fewer show no direction
REFITS = Plan(dense_search=2 * SAMPLE)  # so that likelihood ratios are exact
TOLERANCE = 0.1  # of the refits, in standard errors


def dependence_check(
    model: Model,
    fit: WorkingFit,
    answers: Answers,
    call: Call,
    searched: Point | None,
    unused: pd.DataFrame,
) -> Check:
    """`searched` is where the fit's own search ended; `unused` has columns that may be labels."""
    gamma = np.linalg.solve(model.design.basis.back, answers.inference.beta)
    refits = _Refits(model, fit, gamma, call, searched)
    labels = candidates.find_labels(model.design, unused, with_axes=refits.field_is_estimated)
    # A missing intercept is mended first, since it can pass for a slope or a plot.
    found = [finding for finding in refits.findings(labels) if finding.terms]
    of_slopes = [one for one in slope_findings(model, fit, labels, answers, call) if one.terms]
    if not (found or of_slopes):
        return Check(
            NAME,
            True,
            "No block, plot, row, observer, time, direction or random slope that was left out "
            "widens an SE.",
        )
    worst = min(found or of_slopes, key=lambda finding: finding.p)
    term = max(worst.terms, key=worst.widening.__getitem__)
    return Check(
        NAME,
        False,
        f"{worst.evidence} "
        f"Then the SE of {term} should be {worst.widening[term]:.2f} times as large (at most "
        f"{MOST_WIDENING} wanted).",
        worst.remedy.advice,
        terms=tuple(dict.fromkeys(term for one in [*found, *of_slopes] for term in one.terms)),
    )


class _Refits:
    """The enlarged models. Each `_test` gives None if its candidate does not arise."""

    def __init__(
        self, model: Model, fit: WorkingFit, gamma: np.ndarray, call: Call, searched: Point | None
    ) -> None:
        self._fit = fit
        self._gamma = gamma
        self._call = call
        # A field that was stated may be wrong, and a candidate must not be blamed for that.
        self.field_is_estimated = model.field is not None and model.correlation.nugget is None
        self.field_is_estimated &= searched is not None
        self._model = model
        if model.field is not None and not self.field_is_estimated:
            self._model = Model(
                model.design, model.correlation.replace(nugget=None, site_share=None)
            )
            searched = None
        self._searched = searched

    def findings(self, labels: list[Label]) -> Iterator[Finding]:
        labels = self._aligned(labels)
        tests = [lambda label=label: self._test_label(label, len(labels)) for label in labels]
        for test in [*tests, self._test_revisits, self._test_direction]:
            with suppress(FitError, DataError):  # an enlarged model that has no fit shows nothing
                if (finding := test()) is not None:
                    yield finding

    @cached_property
    def _base(self) -> Point:
        """The fitted model, on a sample if the map is large."""
        searched = self._searched
        if searched is not None and len(searched.problem.structure.design.visits) <= 1.5 * SAMPLE:
            return searched
        structure = Structure.of(self._model)
        part, to_part = structure.sample(SAMPLE if structure.has_field else None)
        start = starting_point(self._model, part, Plan(), to_part @ self._gamma)
        return maximise(start.point, TOLERANCE)

    @cached_property
    def _weights(self) -> tuple[Design, np.ndarray]:
        """By row and term: how far the estimate moves with a latent value at that row."""
        point = self._searched or self._base
        design = point.problem.structure.design
        back = design.basis.back[[design.terms.index(term) for term in design.slopes]]
        weights = point.step.solved[: design.n_obs] @ point.step.covariance @ back.T
        weights *= point.covariance.loadings[:, None]
        return design, weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-300)

    def _aligned(self, labels: list[Label]) -> list[Label]:
        """The few labels that could widen an SE most clearly.

        With weights g of unit length, a label's alignment is the sum over its levels of
        ``(sum of g in the level)^2``. An effect of variance v adds v times that to the variance
        of the estimate, where independent noise of the same size would add v.
        """
        labels = [label for label in labels if label.source is not candidates.Source.TIMES]
        if not labels:
            return []
        try:
            design, weights = self._weights
        except FitError:
            return []
        rows = positions(design, self._model.design)
        clarity = {}
        for label in labels:
            codes = label.codes[rows]
            alignment = max(np.sum(np.bincount(codes, column) ** 2) for column in weights.T)
            if alignment > LEAST_ALIGNMENT:
                # Under chance the alignment's SD is about sqrt(2 / levels).
                clarity[label] = (alignment - 1) * np.sqrt(codes.max())
        chosen: list[Label] = []
        fitted_rows = positions(self._fit.design, self._model.design)
        for label in sorted(clarity, key=lambda label: -clarity[label].round(6)):
            repeats = any(same_partition(label.codes, other.codes) for other in chosen)
            if (
                len(chosen) < MOST_LABELS
                and not repeats
                and candidates.is_new(self._model, label.codes)
                and not candidates.acts_like_a_measurement(label, self._fit, fitted_rows)
            ):
                chosen.append(label)
        return chosen

    def _test_label(self, label: Label, tested: int) -> Finding | None:
        """Whether a random intercept for the label is wanted. It is one of `tested` labels."""
        base = self._base
        structure, name = base.problem.structure, f"candidate {label.name}"
        codes = np.unique(
            label.codes[positions(structure.design, self._model.design)], return_inverse=True
        )[1]
        wider = structure.with_effect(name, TermDesign.of_levels(codes))
        refuse_oversize(wider, len(wider.design.terms))
        # A term with one value for each of the survey's own units is replicated only by them.
        # There the burden of proof is on leaving them out, so only the SE counts.
        replicates_a_term = label.is_unit and _holds_a_term(structure.design, codes)
        if structure.has_field and _score(base, codes) < (0 if replicates_a_term else LEAST_SCORE):
            return None
        floor = Moments.of(structure, base.covariance.loadings, base.columns).floor(codes)
        parameters = base.problem.parameters.with_effect(name, floor)
        problem = Problem.of(wider, _exact_solver(base, wider), parameters)
        start = base.moved_to(np.append(base.theta, np.log(floor)), problem)
        if start is None:
            return None
        # A variance at its bound of 0 halves the p-value. With only an intercept to report, every
        # label is aligned, so the number of them counts.
        tries = tested if self._model.design.slopes == ["Intercept"] else 1
        best = maximise(start, TOLERANCE)
        what = f"share a level within each {label.name}"
        finding = _compare(start, best, 1, tries / 2, what, label.with_intercept(self._call))
        if not finding.is_shown and replicates_a_term:
            evidence = f"A covariate has one value for each {label.name}, and those seem to differ."
            return replace(finding, evidence=evidence, is_shown=True)
        return finding

    def _test_revisits(self) -> Finding | None:
        """Whether the groups share one field, as surveys of the same ground do."""
        surveyed = candidates.groups_as_times(self._model.design) if self._model.field else None
        if surveyed is None:
            return None
        model = Model(surveyed, self._model.correlation)
        structure = Structure.of(model)
        # The groups' own means are tested as a label's.
        kept = {effect.name for effect in self._model.effects} | {SITE_NOISE, VISIT_NOISE}
        effects = {name: Z for name, Z in structure.effects.items() if name in kept}
        structure = replace(structure, effects=effects)
        part, to_part = structure.sample(SAMPLE)
        start = starting_point(model, part, Plan(), to_part @ self._gamma).point
        lasts = np.isin(start.problem.parameters.names, ["lasting", "carryover", *part.at_site])
        apart = np.where(lasts, start.problem.lower, start.theta)
        separate = start.moved_to(apart, start.problem.holding(lasts, apart))
        if separate is None:
            return None
        what = (
            f"are alike at the same places in different groups of {self._model.design.roles.groups}"
        )
        null, best = maximise(separate, TOLERANCE), maximise(start, TOLERANCE)
        return _compare(null, best, 2, 1 / 2, what, candidates.with_revisits(self._call))

    def _test_direction(self) -> Finding | None:
        """Whether the field is geometrically anisotropic, if the estimate's weights are."""
        request, field = self._model.correlation, self._model.field
        could_have_angle = (
            request.range in (None, (None, None)) and request.angle == 0 and request.p == 2
        )
        sites = self._model.design.sites
        could_have_angle &= sites.graph is None and len(sites) >= LEAST_SITES
        if field is None or not (
            self.field_is_estimated and could_have_angle and sites.sides.all()
        ):
            return None
        index = _anisotropy(*self._weights)
        if abs(index) < LEAST_ANISOTROPY or not self._base.covariance.variances.of[FIELD]:
            return None
        base = self._base
        structure = base.problem.structure
        anisotropic = request.replace(range=(None, None), angle=None)
        parameters = replace(
            base.problem.parameters, field=Model(self._model.design, anisotropic).field
        )
        values = base.problem.parameters.field_values(base.theta)
        rest = base.theta[len(values) :]
        length = np.exp(base.theta[base.problem.parameters.is_range].mean())
        values |= {"range[along]": length * STRETCH, "range[across]": length / STRETCH}
        values["angle"] = np.degrees(np.angle(index)) / 2
        theta = parameters.with_field_values(values, rest)
        kernel = parameters.at(theta).kernel or field.kernel(values)
        solver = REFITS.for_search(structure, kernel)
        start = base.moved_to(theta, Problem.of(structure, solver, parameters))
        exact = base.moved_to(
            base.theta, replace(base.problem, solver=_exact_solver(base, structure))
        )
        if start is None or exact is None or start.loss > exact.loss + 1:  # none that way
            return None
        what = "are correlated further in one direction than in the other"
        best = maximise(start, TOLERANCE, most_steps=8)
        return _compare(exact, best, 2, 1, what, replace(self._call, correlation=anisotropic))


def _exact_solver(base: Point, structure: Structure) -> RowSolver:
    """The fit's own if that is dense, since it remembers the kernel's matrix."""
    solver, kernel = base.problem.solver, base.covariance.variances.kernel
    return solver if isinstance(solver.nodes, Dense) else REFITS.for_search(structure, kernel)


def _compare(null: Point, best: Point, df: int, factor: float, what: str, remedy: Call) -> Finding:
    """The p-value is `factor` times the upper tail of chi-square on `df`."""
    design = best.problem.structure.design
    back = design.basis.back
    # The present estimate is G' r. Its variance under the larger model is G' R G.
    weights = null.step.solved @ null.step.covariance @ back.T
    before = np.diag(back @ null.step.covariance @ back.T)
    after = np.sum(weights * best.covariance.multiply(weights), axis=0)
    ratios = np.sqrt(after / np.maximum(before, 1e-300))
    statistic = max(2 * (null.loss - best.loss), 0.0)
    widening = {term: float(r) for term, r in zip(design.terms, ratios) if term in design.slopes}
    evidence = f"The residuals {what} (the likelihood-ratio statistic is {statistic:.1f})."
    p = factor * float(special.chdtrc(df, statistic))
    return Finding(evidence, p, p < LEVEL, widening, remedy)


def _score(base: Point, codes: np.ndarray) -> float:
    """The score statistic for an intercept with these levels, with the other parameters held.

    With U the rows' loadings by level and ``M = U' Q U``, the squared length of ``U' Q r`` has
    mean tr(M) and variance 2 tr(M M) if the levels do not differ.
    """
    U = np.zeros((len(base.columns), codes.max() + 1))
    U[np.arange(len(codes)), codes] = base.covariance.loadings
    M = U.T @ base.projected(U)
    totals = U.T @ base.step.weighted
    return float((totals @ totals - np.trace(M)) / np.sqrt(max(2 * np.sum(M * M.T), 1e-300)))


def _holds_a_term(design: Design, codes: np.ndarray) -> bool:
    """Whether some covariate has one value within each level."""
    first = np.unique(codes, return_index=True)[1]
    constant = (design.X[first][codes] == design.X).all(axis=0)
    return bool(constant[np.ptp(design.X, axis=0) > 0].any())


def _anisotropy(design: Design, weights: np.ndarray) -> complex:
    """The mean of ``g_i g_j exp(2 i direction)`` over near sites, for the most anisotropic term.

    Its size is 0 if the weights g are isotropic, and half its angle is their direction.
    """
    sites = design.sites
    sums = np.column_stack([np.bincount(design.site, column) for column in weights.T])
    totals = sums / np.maximum(np.linalg.norm(sums, axis=0), 1e-300)
    # A third coordinate puts the groups far apart, so that neighbours come from the same one.
    apart = np.column_stack([sites.xy, 10 * sites.extent * sites.group])
    some = slice(None, None, len(sites) // ANISOTROPY_SITES + 1)
    tree = KDTree(apart, balanced_tree=False)
    near = tree.query(apart[some], min(NEIGHBOURS + 1, len(sites)))[1][:, 1:]
    lags = (sites.xy[near] - sites.xy[some, None]) @ [1, 1j]  # as complex numbers
    doubled = (lags / np.abs(lags).clip(1e-300)) ** 2
    products = np.einsum("ik,ijk,ij->k", totals[some], totals[near], doubled - doubled.mean())
    index = products * len(sites) / near.size
    return complex(index[np.argmax(np.abs(index))])
