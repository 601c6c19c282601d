"""The check `unmodelled_dependence`: enlarge the model by one suspect at a time.

A suspect is guilty if the data show it, and it widens a term's standard error. Most are cleared
with no refit: a component can widen an SE only if the estimate's weights line up with it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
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
from qlbayes.ql.checks import candidates as suspects
from qlbayes.ql.checks.candidates import Label
from qlbayes.ql.covariance import Structure
from qlbayes.ql.reml import Point, Problem, maximise
from qlbayes.ql.start import STRETCH, Moments, starting_point

NAME = "unmodelled_dependence"
CHANCE = 0.05  # of so large a gain in likelihood with no such dependence: a gain of 2.7 / 2
MOST_WIDENING = 1.1  # of an SE; a test at 5% then rejects a true null 7.5% of the time
SAMPLE = 1_000  # visits on which a large map is refitted
LEAST_ALIGNMENT = 1.5  # of the weights with a label; it is 1 for a label dealt at random
LEAST_STREAKING = 0.05  # of the weights; the SD of this index is about 0.5 / sqrt(sites)
# A refit's gain is about the score squared, over the share of the information that the field
# leaves to the label. From a lower score, a gain of 2.7 would need a share under a tenth.
LEAST_SCORE = 0.5
MOST_LABELS = 3  # that are refitted, the best aligned first
NEIGHBOURS = 8  # of a site, over which streaking is measured: the ring round a lattice's cell
TOLERANCE = 0.1  # of the refits, in standard errors


@dataclass(frozen=True)
class Finding:
    """What adding one suspect showed. `evidence` and `call` are for the check's message."""

    evidence: str
    gain: float  # twice the rise in restricted log likelihood
    chance: float  # of so large a gain, if the suspect is innocent
    widening: dict[str, float]  # by term, its estimate's true SE over the reported one
    call: str

    @property
    def terms(self) -> tuple[str, ...]:
        """Those whose SE it shows to be too small."""
        wide = tuple(term for term, ratio in self.widening.items() if ratio > MOST_WIDENING)
        return wide if self.chance < CHANCE else ()


def dependence_check(
    model: Model, gamma: np.ndarray, searched: Point | None, spare: pd.DataFrame
) -> Check:
    """`searched` is where the fit's own search ended; `spare` has the unused columns."""
    findings = list(_Inquiry(model, gamma, searched, spare).findings())
    guilty = [finding for finding in findings if finding.terms]
    if not guilty:
        return Check(
            NAME, True, "No block, row, observer, time or direction that was left out widens an SE."
        )
    worst = max(guilty, key=lambda finding: finding.gain)
    term = max(worst.terms, key=worst.widening.__getitem__)
    return Check(
        NAME,
        False,
        f"{worst.evidence} "
        f"Then the SE of {term} should be {worst.widening[term]:.2f} times as large (at most "
        f"{MOST_WIDENING} wanted).",
        f"Try next: {worst.call}",
        terms=tuple(dict.fromkeys(term for finding in guilty for term in finding.terms)),
    )


class _Inquiry:
    """The refits for one model. Each `_test` gives None if its suspect does not arise."""

    def __init__(
        self, model: Model, gamma: np.ndarray, searched: Point | None, spare: pd.DataFrame
    ) -> None:
        self._asked = model
        self._gamma = gamma
        self._spare = spare
        # A field that was stated may be wrong, and a suspect must not be blamed for that.
        self._estimated = model.field is not None and model.correlation.nugget is None
        self._estimated &= searched is not None
        self._model = model
        if model.field is not None and not self._estimated:
            self._model = Model(
                model.design, model.correlation.replace(nugget=None, site_share=None)
            )
            searched = None
        self._searched = searched

    def findings(self) -> Iterator[Finding]:
        labels = self._aligned_labels()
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

    def _positions(self, part: Design) -> np.ndarray:
        """Where the rows of a sample are in the whole design."""
        rows = self._model.design.rows
        return (
            np.arange(len(rows))
            if len(part.rows) == len(rows)
            else np.flatnonzero(np.isin(rows, part.rows))
        )

    @cached_property
    def _weights(self) -> tuple[Design, np.ndarray]:
        """By row and term: how far the estimate moves with a latent value at that row."""
        point = self._searched or self._base
        design = point.problem.structure.design
        back = design.basis.back[[design.terms.index(term) for term in design.slopes]]
        weights = point.step.solved[: design.n_obs] @ point.step.covariance @ back.T
        weights *= point.covariance.loadings[:, None]
        return design, weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-300)

    def _aligned_labels(self) -> list[Label]:
        """The few labels that could widen an SE most clearly.

        With weights g of unit length, a label's alignment is the sum over its levels of
        ``(sum of g in the level)^2``. An effect of variance v adds v times that to the variance
        of the estimate, where independent noise of the same size would add v.
        """
        labels = suspects.suspect_labels(self._model, self._spare, with_axes=self._estimated)
        if not labels:
            return []
        try:
            design, weights = self._weights
        except FitError:
            return []
        rows = self._positions(design)
        clarity = {}
        for label in labels:
            codes = label.codes[rows]
            alignment = max(np.sum(np.bincount(codes, column) ** 2) for column in weights.T)
            if alignment > LEAST_ALIGNMENT:
                # Under chance the alignment's SD is about sqrt(2 / levels).
                clarity[label] = (alignment - 1) * np.sqrt(codes.max())
        chosen: list[Label] = []
        for label in sorted(clarity, key=lambda label: -clarity[label].round(6)):
            repeats = any(same_partition(label.codes, other.codes) for other in chosen)
            if (
                len(chosen) < MOST_LABELS
                and not repeats
                and suspects.is_new(self._model, label.codes)
            ):
                chosen.append(label)
        return chosen

    def _test_label(self, label: Label, tested: int) -> Finding | None:
        """Whether a random intercept for the label is wanted. It is one of `tested` labels."""
        base = self._base
        structure, name = base.problem.structure, f"suspect {label.name}"
        codes = np.unique(label.codes[self._positions(structure.design)], return_inverse=True)[1]
        wider = structure.with_effect(name, TermDesign.of_levels(codes))
        refuse_oversize(wider, len(wider.design.terms))
        # A term with one value for each of the survey's own units is replicated only by them.
        # There the burden of proof is on leaving them out, so only the SE counts.
        replicates_a_term = label.is_recorded and _holds_a_term(structure.design, codes)
        if structure.has_field and _score(base, codes) < (0 if replicates_a_term else LEAST_SCORE):
            return None
        floor = Moments.of(structure, base.covariance.loadings, base.columns).floor(codes)
        parameters = base.problem.parameters.with_effect(name, floor)
        problem = Problem.of(wider, self._dense_solver(base, wider), parameters)
        start = base.moved_to(np.append(base.theta, np.log(floor)), problem)
        if start is None:
            return None
        # A variance at its bound of 0 halves the chance. With only an intercept to report, every
        # label is aligned, so the number of them counts.
        tries = tested if self._model.design.slopes == ["Intercept"] else 1
        best = maximise(start, TOLERANCE)
        what = f"share a level within each {label.name}"
        finding = _compare(start, best, 1, tries / 2, what, label.call(self._asked))
        if finding.chance >= CHANCE and replicates_a_term:
            evidence = f"A covariate has one value for each {label.name}, and those seem to differ."
            return replace(finding, evidence=evidence, chance=0.0)
        return finding

    def _dense_solver(self, base: Point, structure: Structure) -> RowSolver:
        solver, kernel = base.problem.solver, base.covariance.variances.kernel
        if kernel is None or structure.visits.sites.graph is not None:
            return Plan().for_search(structure, kernel)
        is_dense = isinstance(solver.nodes, Dense)
        return solver if is_dense else RowSolver(Dense(structure.visits, kernel))

    def _test_revisits(self) -> Finding | None:
        """Whether the groups share one field, as surveys of the same ground do."""
        surveyed = suspects.groups_as_times(self._model.design) if self._model.field else None
        if surveyed is None:
            return None
        model = Model(surveyed, self._model.correlation)
        structure = Structure.of(model)
        # The groups' own means are another suspect's affair.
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
        return _compare(null, best, 2, 1 / 2, what, suspects.revisit_call(self._asked))

    def _test_direction(self) -> Finding | None:
        """Whether the field is streaked, if the estimate's weights are."""
        request, field = self._model.correlation, self._model.field
        could_turn = request.range in (None, (None, None)) and request.angle == 0 and request.p == 2
        could_turn &= self._model.design.sites.graph is None
        if field is None or not (self._estimated and could_turn and field.design.sites.sides.all()):
            return None
        streak = _streaking(*self._weights)
        if abs(streak) < LEAST_STREAKING or not self._base.covariance.variances.of[FIELD]:
            return None
        base = self._base
        structure = base.problem.structure
        turned = Model(self._model.design, request.replace(range=(None, None), angle=None))
        parameters = replace(base.problem.parameters, field=turned.field)
        values = base.problem.parameters.field_values(base.theta)
        rest = base.theta[len(values) :]
        length = np.exp(base.theta[base.problem.parameters.is_range].mean())
        values |= {"range[along]": length * STRETCH, "range[across]": length / STRETCH}
        values["angle"] = np.degrees(np.angle(streak)) / 2
        theta = parameters.with_field_values(values, rest)
        kernel = parameters.at(theta).kernel or field.kernel(values)
        solver = RowSolver(Dense(structure.visits, kernel))
        start = base.moved_to(theta, Problem.of(structure, solver, parameters))
        exact = base.moved_to(
            base.theta, replace(base.problem, solver=self._dense_solver(base, structure))
        )
        if start is None or exact is None or start.loss > exact.loss + 1:  # no streak that way
            return None
        what = "are correlated further in one direction than in the other"
        best = maximise(start, TOLERANCE, most_steps=8)
        return _compare(exact, best, 2, 1, what, suspects.direction_call(self._asked))


def _compare(null: Point, best: Point, df: int, factor: float, what: str, call: str) -> Finding:
    """The chance is `factor` times the upper tail of chi-square on `df`."""
    design = best.problem.structure.design
    back = design.basis.back
    # The present estimate is G' r. Its variance under the larger model is G' R G.
    weights = null.step.solved @ null.step.covariance @ back.T
    before = np.diag(back @ null.step.covariance @ back.T)
    after = np.sum(weights * best.covariance.multiply(weights), axis=0)
    ratios = np.sqrt(after / np.maximum(before, 1e-300))
    gain = max(2 * (null.loss - best.loss), 0.0)
    widening = {term: float(r) for term, r in zip(design.terms, ratios) if term in design.slopes}
    evidence = f"The residuals {what} (twice the gain in log likelihood is {gain:.1f})."
    return Finding(evidence, gain, factor * float(special.chdtrc(df, gain)), widening, call)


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


def _streaking(design: Design, weights: np.ndarray) -> complex:
    """The mean of ``g_i g_j exp(2 i direction)`` over near sites, for the most streaked term.

    Its size is 0 if the weights g are alike in all directions, and half its angle is the streak's.
    """
    sites = design.sites
    sums = np.column_stack([np.bincount(design.site, column) for column in weights.T])
    totals = sums / np.maximum(np.linalg.norm(sums, axis=0), 1e-300)
    # A third coordinate puts the groups far apart, so that neighbours come from the same one.
    apart = np.column_stack([sites.xy, 10 * sites.extent * sites.group])
    near = KDTree(apart).query(apart, min(NEIGHBOURS + 1, len(sites)))[1][:, 1:]
    lags = (sites.xy[near] - sites.xy[:, None]) @ [1, 1j]  # as complex numbers
    doubled = np.exp(2j * np.angle(lags))
    index = (
        np.einsum("ik,ijk,ij->k", totals, totals[near], doubled - doubled.mean()) / near.shape[1]
    )
    return complex(index[np.argmax(np.abs(index))])
