"""What a coefficient means, in words that suit its kind of term and the family's scale."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlbayes.data.values import label
from qlbayes.fitting.covariate import Covariate
from qlbayes.formula.parse import factor_levels
from qlbayes.model.design import Design


@dataclass(frozen=True)
class Change:
    """A change in one covariate that moves the linear predictor by ``step * weights @ beta``."""

    words: str  # the subject of a sentence, such as "An increase of 0.1 in dist"
    weights: np.ndarray
    step: float = 1.0


class Baseline(NamedTuple):
    """The values of a term's partners in interactions, at which its effect is stated."""

    conditions: list[str]  # such as "soil is clay"
    # The partners whose 0 lies outside the data, so that the coefficient is an extrapolation.
    extrapolated: list[str]
    setting: dict[str, Any]  # if there are any, each partner's column at its stated value


def changes_for(design: Design, term: str) -> list[Change] | None:
    """The change that each coefficient of a term stands for, if each stands for one by itself."""
    baseline = baseline_for(design, term)
    if baseline is None:
        return None
    where = f", where {' and '.join(baseline.conditions)}," if baseline.conditions else ""
    (factor,) = _factors(design)[term]
    columns = design.term_columns[term]
    X = design.X[:, columns]

    if factor in factor_levels(design.spec):
        before = _reference_row(design, factor)
        if before is None:
            return None
        levels = _evaluated(design, factor)
        subjects = [f"Level {levels[row]} rather than {levels[before]}" for row in X.argmax(axis=0)]
        step = 1.0
    elif len(columns) == 1:
        before = int(X.argmin())
        if len(distinct := np.unique(X)) == 2:
            step = float(np.ptp(distinct))
            subjects = [f"Going from {term} = {distinct[0]:g} to {distinct[1]:g}"]
        else:
            step = 10 ** np.floor(np.log10(2 * X.std() or 1))  # round, and within the data's span
            subjects = [f"An increase of {label(step)} in {term}"]
    else:
        return None
    return [
        Change(subject + where, _weights(design, term, column, before, baseline), step)
        for subject, column in zip(subjects, columns)
    ]


def baseline_for(design: Design, term: str) -> Baseline | None:
    """Factors at their reference levels; numbers at 0 if the data reach it, else their medians."""
    factors = _factors(design)
    # A covariate can differ between neighbours while its broad-scale part stays the same.
    held = sharing_a_covariate(design, term)
    if len(factors[term]) > 1 or not set(held) <= set(design.broad.surfaces):
        return None
    if term in design.broad.surfaces:
        return None
    (factor,) = factors[term]
    in_terms = (other for parts in factors.values() if factor in parts for other in parts)
    partners = [other for other in dict.fromkeys(in_terms) if other != factor]
    numbers = [other for other in partners if other not in factor_levels(design.spec)]
    extrapolated = [other for other in numbers if not _reaches_zero(design, other)]
    conditions = [f"{part} stays the same" for part in held]
    setting: dict[str, Any] = {}
    for other in partners:
        names = design.formula.expressions[other].columns
        if other not in numbers:
            row = _reference_row(design, other)
            if row is None:
                return None
            conditions.append(f"{other} is {_evaluated(design, other)[row]}")
            setting |= {name: design.table[name].iloc[row] for name in names}
        elif not extrapolated:
            conditions.append(f"{other} is 0")
        else:
            for name in names:
                column = Covariate.find(design, name).column.sort_values()
                median = setting[name] = column.iloc[(len(column) - 1) // 2]
                is_rounded = isinstance(median, float) and not median.is_integer()
                words = _rounded(median, column.std()) if is_rounded else label(median)
                conditions.append(f"{name} is {words} (its median)")
    return Baseline(list(dict.fromkeys(conditions)), extrapolated, setting)


def _weights(design: Design, term: str, column: int, before: int, baseline: Baseline) -> np.ndarray:
    """The combination of coefficients that is one coefficient's effect at the baseline."""
    if not baseline.extrapolated:
        return np.eye(len(design.terms))[column]
    after = int(design.X[:, column].argmax())
    own = {name: design.table[name].iloc[after] for name in covariates_by_term(design)[term]}
    start = design.table.iloc[[before]].assign(**baseline.setting)
    rows = pd.concat([start, start.assign(**own)], ignore_index=True)
    X, _ = design.encode(rows, lambda _: "the covariates' medians")
    return (X[1] - X[0]) / (X[1, column] - X[0, column])


def _evaluated(design: Design, factor: str) -> np.ndarray:
    """One of the expressions that terms multiply together, at each row."""
    expression = design.formula.expressions[factor]
    values = expression.evaluate(
        design.broad.beside(design.covariates), design.encoding.memory, design.locate
    )
    return np.asarray(getattr(values, "__wrapped__", values))


def _reaches_zero(design: Design, factor: str) -> bool:
    """Whether a number takes the value 0, or values on both sides of it."""
    values = _evaluated(design, factor)
    return bool(values.ndim == 1 and values.min() <= 0 <= values.max())


def _reference_row(design: Design, factor: str) -> int | None:
    """A row of the level that the others are compared with, if the factor is coded in that way."""
    contrasts = {one.expr: coding for one, coding in design.spec.factor_contrasts.items()}[factor]
    coding = np.asarray(contrasts.get_coding_matrix(reduced_rank=True))
    unmarked = ~coding.any(axis=1)
    indicators = np.array_equal(coding[~unmarked], np.eye(coding.shape[1]))
    if not indicators or len(design.term_columns.get(factor, [])) == len(coding):
        return None
    reference = contrasts.levels[int(unmarked.argmax())]
    return int(np.argmax(_evaluated(design, factor) == reference))


def without_a_change(design: Design, term: str) -> str:
    """What to say of a term whose coefficients stand for no change of one covariate."""
    factors = _factors(design)[term]
    covariates = covariates_by_term(design)[term]
    if len(factors) > 1:
        first, *others = factors
        by = f', by="{covariates[1]}"' if len(covariates) > 1 else ""
        return (
            f"This is an interaction: how the effect of {first} changes with "
            f'{" and ".join(others)}. See it with both.effects("{covariates[0]}"{by}).'
        )
    if term in design.broad.surfaces:
        return (
            f"This is how far the effect of {covariates[0]} over broad patches differs from that "
            f'between neighbours. See the effect at each scale with by_scale("{covariates[0]}").'
        )
    see = f'See the whole with both.effects("{covariates[0]}").' if covariates else ""
    if others := sharing_a_covariate(design, term):
        return (
            f"This term cannot change without {' and '.join(others)}, so read them together. {see}"
        )
    if len(design.term_columns[term]) > 1:
        return f"Its coefficients describe the effect together, and mean little one by one. {see}"
    return f"Its coefficient depends on how the formula codes its factors. {see}"


def sharing_a_covariate(design: Design, term: str) -> list[str]:
    """The terms that hold another function of this one's covariates, as x**2 does of x."""
    factors = _factors(design)
    covariates = covariates_by_term(design)
    mine = set(covariates[term])
    return [
        other
        for other in factors
        if mine & set(covariates[other]) and not set(factors[term]) <= set(factors[other])
    ]


def effect_of(design: Design, change: Change, ql: float, bayes: float, se: float) -> str:
    """A sentence on what a change does, by each fit's coefficient. `se` decides the digits."""
    words = design.family.words
    sizes = change.step * np.array([ql, bayes])
    if words.multiplied is None:
        changed = "mean" if design.family.is_linear else words.scale
        by_ql, by_bayes = (_rounded(size, change.step * se, "+") for size in sizes)
        return (
            f"{change.words} changes the {changed} of {design.event} by {by_ql} (QL) or "
            f"{by_bayes} (Bayes)."
        )
    with np.errstate(over="ignore"):
        ratios = np.exp(sizes)
    digits = int(np.clip(2 - np.log10(change.step * se), 2, 12))  # enough to show the effect
    digits += bool(((ratios >= 1) & (ratios < 2)).any())  # the 1 of 1.35 tells nothing
    by_ql, by_bayes = (_ratio(ratio, digits) for ratio in ratios)
    return (
        f"{change.words} multiplies the {words.multiplied} of {design.event} by {by_ql} (QL) or "
        f"{by_bayes} (Bayes)."
    )


def _rounded(value: float, spread: float, sign: str = "") -> str:
    """To the decimals that give `spread` two digits."""
    decimals = int(np.clip(1 - np.floor(np.log10(spread)), 0, 12))
    return f"{value:{sign}.{decimals}f}"


def _ratio(ratio: float, digits: int) -> str:
    if 10 <= ratio < 1e6:
        return f"{ratio:,.0f}"
    return f"{ratio:#.{digits}g}"


def _terms(design: Design) -> dict[str, Any]:
    """Formulaic's terms, by name."""
    return {str(term): term for term in design.spec.terms if str(term) in design.term_columns}


def _factors(design: Design) -> dict[str, list[str]]:
    """The expressions that each term multiplies together."""
    return {name: [str(part) for part in term.factors] for name, term in _terms(design).items()}


def covariates_by_term(design: Design) -> dict[str, list[str]]:
    """The columns that each term reads."""
    return {name: design.formula.covariates_of(term) for name, term in _terms(design).items()}
