"""The check `variance_function`: whether the rows that carry an estimate vary as the rest do."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.data.values import label
from qlbayes.fitting.checks import Check
from qlbayes.model.design import Design
from qlbayes.model.main_effects import main_effects
from qlbayes.ql.checks.remedies import MOST_WIDENING, Call
from qlbayes.ql.robust import RowParts
from qlbayes.ql.working_fit import WorkingFit

NAME = "variance_function"
LEVEL = 0.01  # of the tests of unequal dispersion, shared among the terms; and of that of outliers
SCREEN = 0.05  # the level at which rough residuals call for exact ones
HEAVIEST = 0.2  # the share of the rows that is described as carrying an estimate


class Finding(NamedTuple):
    term: str
    widening: float  # its robust SE over the model's
    weights: np.ndarray  # by row, its share of the estimate's variance under the model
    by_outliers: bool


def variance_check(fit: WorkingFit, call: Call) -> Check:
    """Glejser's (1969) test, of the residuals' size against their weight in each estimate."""
    design = fit.design
    if design.family.mean_fixes_variance and design.trials.max() == 1:
        return Check(NAME, True, "The variance of a single yes/no outcome follows from its mean.")
    outliers = _outliers(design)
    named = ""
    if outliers.any():
        values = ", ".join(f"{value:.4g}" for value in np.sort(design.y[outliers])[::-1][:3])
        values += ", ..." * int(outliers.sum() > 3)
        named = f"{design.response} has outliers ({values}) at {design.locate(outliers)}."
    if call.se == "robust":
        figure = "The robust SEs let each row have its own variance."
        return Check(NAME, True, figure, note=named and f"{named} Check those rows.")

    findings = []
    if outliers.any() or _findings(fit, RowParts.of(fit, rough=True), outliers, SCREEN):
        parts = RowParts.of(fit)
        findings = _findings(fit, parts, outliers, LEVEL)
    if not findings:
        figure = "The rows that carry each estimate vary about as much as the rest."
        return Check(NAME, True, figure, note=named and f"{named} No SE is too small for them.")
    worst = max(findings, key=lambda finding: finding.widening)
    cause = named if worst.by_outliers else _unequal(design, worst, parts.residuals**2)
    return Check(
        NAME,
        False,
        f"{cause} Then the SE of {worst.term} should be {worst.widening:.2f} times as large (at "
        f"most {MOST_WIDENING} wanted).",
        "Check those rows. " * worst.by_outliers
        + f"QL's robust SEs give each row its own variance. {replace(call, se='robust').advice}",
        terms=tuple(finding.term for finding in findings),
    )


def _findings(
    fit: WorkingFit, parts: RowParts, outliers: np.ndarray, level: float
) -> list[Finding]:
    design = fit.design
    squares = parts.residuals**2
    size = np.abs(parts.residuals) - np.abs(parts.residuals).mean()
    findings = []
    for term in design.slopes:
        k = design.terms.index(term)
        weights = (parts.roots @ design.basis.back[k] / fit.se[k]) ** 2
        excess = weights * (squares - squares.mean())
        if (widening := np.sqrt(max(1 + excess.sum(), 0))) <= MOST_WIDENING:
            continue
        centred = weights - weights.mean()
        z = centred @ size / (np.linalg.norm(centred) * size.std())
        by_outliers = excess[outliers].sum() > excess.sum() / 2
        if by_outliers or special.ndtr(-z) * len(design.slopes) < level:
            findings.append(Finding(term, float(widening), weights, bool(by_outliers)))
    return findings


def _outliers(design: Design) -> np.ndarray:
    """The rows that lie far from a least-squares fit on the link's scale.

    There the latent terms are normal, and one huge count cannot pull the fit towards itself.
    """
    family, trials = design.family, design.trials
    half = family.discrete * 0.5 / (trials + 1)  # keeps the link of a count of 0 finite
    lowest, highest = family.mean_range
    observed = family.eta(np.clip(design.y / trials, lowest + half, highest - half))
    basis = design.basis.columns
    response = observed - design.offset
    residuals = response - basis @ (trials * response @ basis / trials.sum())
    sampling = family.discrete / (trials * family.working_weights(observed) ** 2)
    z = residuals / np.sqrt(np.mean(residuals**2) + sampling)
    return np.abs(z) > -special.ndtri(LEVEL / 2 / design.n_obs)


def _unequal(design: Design, finding: Finding, squares: np.ndarray) -> str:
    """Which rows vary more: a level of the term if it has levels, or else its heaviest rows."""
    k = design.terms.index(finding.term)
    heaviest = finding.weights >= np.quantile(finding.weights, 1 - HEAVIEST)
    sets = {f"The rows that weigh most in the estimate of {finding.term}": heaviest}
    for effect in main_effects(design):
        if k in effect.columns and (effect.levels or len(np.unique(effect.values)) == 2):
            name = effect.expression.columns[0]
            column = design.table[name]
            if len(levels := column.unique()) <= max(len(effect.levels), 2):
                sets = {
                    f"The rows with {name} = {label(v)}": (column == v).to_numpy() for v in levels
                }
    excess = finding.weights * (squares - squares.mean())
    words, rows = max(sets.items(), key=lambda item: excess[item[1]].sum())
    ratio = squares[rows].mean() / squares[~rows].mean()
    return f"{words} have {ratio:.1f} times the dispersion of the others."
