"""Whether an effect differs between blocks, by chance or because each treatment has one plot.

For a level l and a column x, let U be x times the loadings, centred within l and 0 outside it.
The scores ``s = U' Q r`` have the covariance ``M = U' Q U`` if the effect is the same everywhere.
Effects that vary with the variance v add ``v M M`` to that, and ``v G' U U' G`` to an estimate's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from qlbayes.formula.editing import adding, replacing
from qlbayes.formula.quoting import backticked
from qlbayes.linalg.layout import same_partition
from qlbayes.model.main_effects import MainEffect, main_effects
from qlbayes.model.model import Model
from qlbayes.ql.checks.candidates import (
    FEW_VALUES,
    Finding,
    Label,
    Source,
    acts_like_a_measurement,
    is_named_like_a_label,
    positions,
)
from qlbayes.ql.checks.remedies import CLEAR, MOST_WIDENING, Answers, Call, p_words
from qlbayes.ql.working_fit import WorkingFit

# Levels of the tests, shared among them. A dozen blocks give little power, so the level is higher
# for an effect that would cease to be clear; and higher again for plots, which usually differ.
LEVEL = 0.02
DECISIVE_SLOPE_LEVEL = 0.08
DECISIVE_PLOT_LEVEL = 0.2
LEAST_BLOCKS = 4
MOST_LABELS = 4  # that are tried, those of the model first
MOST_COLUMNS = 100  # of U that are solved for; with more levels, those of an even sample


class Heterogeneity(NamedTuple):
    p: float
    df: float
    widening: np.ndarray  # by coefficient, its true SE over the reported one


@dataclass(frozen=True, eq=False)
class Candidate:
    """A main effect that may vary over the levels of a label."""

    label: Label
    effect: MainEffect
    codes: np.ndarray  # each row's level
    columns: np.ndarray  # (row, column): the covariate, or an indicator for each level of a factor
    cells: np.ndarray | None  # for a factor, each row's combination with the label

    @property
    def free(self) -> int:
        """The columns' degrees of freedom within a level."""
        return max(self.columns.shape[1] - 1, 1)


def slope_findings(
    model: Model, fit: WorkingFit, labels: list[Label], answers: Answers, call: Call
) -> Iterator[Finding]:
    candidates = list(_candidates(model, fit, labels))
    for candidate in candidates:
        U = _centred(fit, candidate)
        screened = _without_solving(fit, candidate, U)
        if not _is_shown(screened, candidate, len(candidates), answers):
            continue
        # The first test allows for heavy tails and the second for correlation, so both must reject.
        solved = _by_solving(fit, candidate, U)
        solved = solved._replace(p=max(solved.p, screened.p))
        if _is_shown(solved, candidate, len(candidates), answers):
            yield _finding(model, candidate, solved, call)


def _candidates(model: Model, fit: WorkingFit, labels: list[Label]) -> Iterator[Candidate]:
    design = fit.design
    rows = positions(design, model.design)
    if not (blocks := _blocks(fit, labels, rows)):
        return
    present = [effect.codes[rows] for effect in model.effects]
    for effect in main_effects(design):
        name = effect.expression.columns[0]
        if effect.is_curve or is_named_like_a_label(name) or name in design.source.coords:
            continue
        columns, level = effect.values, None
        if effect.is_plain_factor:
            level = pd.factorize(design.table[name])[0]
            columns = np.eye(level.max() + 1)[level]
        for label in blocks:
            codes = np.unique(label.codes[rows], return_inverse=True)[1]
            sizes = np.bincount(codes)
            cells = None if level is None else codes * columns.shape[1] + level
            is_replicated = np.median(sizes) >= 2 * max(columns.shape[1], 2)
            is_fitted = _has_slope(model, label, effect) or (
                cells is not None and any(_same_levels(cells, other) for other in present)
            )
            if len(sizes) >= LEAST_BLOCKS and is_replicated and not is_fitted:
                first = np.unique(codes, return_index=True)[1]
                if (columns != columns[first][codes]).any():
                    yield Candidate(label, effect, codes, columns, cells)


def _blocks(fit: WorkingFit, labels: list[Label], rows: np.ndarray) -> list[Label]:
    """The labels that the model or their names mark as units; failing those, any others."""

    def is_marked(label: Label) -> bool:
        in_model = label.source in (Source.RANDOM_EFFECT, Source.GROUPS, Source.TIMES)
        return in_model or is_named_like_a_label(label.name)

    def could_be_unit(label: Label) -> bool:
        if label.source is Source.COVARIATE:  # a factor of many levels may be one of fixed blocks
            return label.numbers is None and label.codes.max() >= FEW_VALUES
        return not acts_like_a_measurement(label, fit, rows)

    labels = [
        one
        for one in labels
        if one.source is not Source.AXIS and one.codes.max() + 1 >= LEAST_BLOCKS
    ]
    marked = list(filter(is_marked, labels))
    blocks: list[Label] = []
    for label in marked or filter(could_be_unit, labels):
        if not any(same_partition(label.codes, other.codes) for other in blocks):
            blocks.append(label)
        if len(blocks) == MOST_LABELS:
            break
    return blocks


def _same_levels(*codes: np.ndarray) -> bool:
    return same_partition(*(np.unique(one, return_inverse=True)[1] for one in codes))


def _has_slope(model: Model, label: Label, effect: MainEffect) -> bool:
    design = model.design
    return any(
        slopes.labels == label.columns and effect.term in coded.term_columns
        for slopes, coded in zip(design.formula.slopes, design.slope_encodings)
    )


def _centred(fit: WorkingFit, candidate: Candidate) -> sparse.csc_array:
    """U, with the columns of each level side by side."""
    codes, columns, loadings = candidate.codes, candidate.columns, fit.covariance.loadings
    weights = fit.design.trials * loadings**2 / fit.covariance.residual
    means = np.column_stack([np.bincount(codes, weights * column) for column in columns.T])
    centred = columns - (means / np.bincount(codes, weights)[:, None])[codes]
    centred[np.abs(centred) < 1e-9 * np.ptp(columns)] = 0  # where a level has only one value
    rows, width = columns.shape
    positions = codes[:, None] * width + np.arange(width)
    parts = (loadings[:, None] * centred).ravel(), positions.ravel(), width * np.arange(rows + 1)
    return sparse.csr_array(parts, (rows, width * (codes.max() + 1))).tocsc()


def _without_solving(fit: WorkingFit, candidate: Candidate, U: sparse.csc_array) -> Heterogeneity:
    """Each score over the root of its rows' squares, as if those could have had either sign."""
    weighted = fit.step.weighted[: fit.design.n_obs]
    squares = U.power(2).T @ weighted**2
    varies = squares > 0
    z = (U.T @ weighted)[varies] / np.sqrt(squares[varies])
    df = (len(z) / candidate.columns.shape[1] - 1) * candidate.free
    if df < 1:
        return Heterogeneity(1.0, 1.0, np.ones(len(fit.se)))
    ratio = np.sum(z**2) / (len(z) - candidate.columns.shape[1])
    # A score that few rows carry cannot be large, which lowers the variance of its square.
    spread = 1 - np.mean((U.power(4).T @ weighted**4)[varies] / squares[varies] ** 2)
    as_if = df / max(spread, 1e-3)
    widening = np.ones(len(fit.se))
    widening[candidate.effect.columns] = ratio  # generous, as the root would be too small
    return Heterogeneity(float(special.chdtrc(as_if, as_if * ratio)), df, widening)


def _by_solving(fit: WorkingFit, candidate: Candidate, U: sparse.csc_array) -> Heterogeneity:
    """The score test of an interaction, and DerSimonian and Laird's (1986) estimate of v."""
    width, count = candidate.columns.shape[1], candidate.codes.max() + 1
    levels = np.linspace(0, count - 1, min(count, max(MOST_COLUMNS // width, LEAST_BLOCKS)))
    chosen = levels.round().astype(int)[:, None] * width + np.arange(width)
    s, M, _ = fit.scores(U[:, chosen.ravel()].toarray())
    values, vectors = np.linalg.eigh((M + M.T) / 2)
    # The direction of the fitted effect itself has next to no information, and is left out.
    informed = values > 1e-3 * values[-1]
    values, squares = values[informed], (s @ vectors[:, informed]) ** 2
    if not len(values):
        return Heterogeneity(1.0, 1.0, np.ones(len(fit.se)))
    statistic, df = np.sum(squares / values), len(values)
    variance = max(statistic - df, 0) / values.sum()
    widening = np.sqrt(1 + variance * np.sum((U.T @ fit.influence) ** 2, axis=0) / fit.se**2)
    return Heterogeneity(float(special.chdtrc(df, statistic)), df, widening)


def _is_shown(test: Heterogeneity, candidate: Candidate, count: int, answers: Answers) -> bool:
    columns = candidate.effect.columns
    widening = test.widening[columns].max()
    level = DECISIVE_SLOPE_LEVEL if candidate.cells is None else DECISIVE_PLOT_LEVEL
    if widening <= MOST_WIDENING or test.p * count >= level:
        return False
    rows = np.eye(len(answers.design.terms))[columns]
    wald = answers.inference.test(rows, np.zeros(len(rows)))
    f = wald.statistic / (len(rows) if np.isinf(wald.df) else 1)
    widened_p = special.fdtrc(len(rows), min(test.df, wald.df), f / widening**2)
    return bool(test.p * count < LEVEL or wald.p < CLEAR <= widened_p)


def _finding(model: Model, candidate: Candidate, test: Heterogeneity, call: Call) -> Finding:
    design, label, effect = model.design, candidate.label, candidate.effect
    evidence = f"The effect of {effect.term} differs between the levels of {label.name}"
    intercept = f"(1|{label.text})"
    if candidate.cells is not None:
        evidence += ", as it would if each combination were a plot"
        formula = adding(
            call.formula, f"(1|{label.text}:{backticked(effect.expression.columns[0])})"
        )
    elif label.columns in design.formula.intercepts:
        formula = replacing(call.formula, intercept, f"(1 + {effect.text}|{label.text})")
    else:
        has_means = label.source in (Source.RANDOM_EFFECT, Source.TIMES) or design.terms_that_fix(
            label.codes
        )
        formula = adding(call.formula, f"({int(not has_means)} + {effect.text}|{label.text})")
    widening = {t: float(w) for t, w in zip(design.terms, test.widening) if t in design.slopes}
    remedy = replace(call.with_room(), formula=formula)
    return Finding(f"{evidence} ({p_words(test.p)}).", test.p, True, widening, remedy)
