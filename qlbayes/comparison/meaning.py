"""What a coefficient means, in words that suit its kind of term and the family's scale."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlbayes.data.values import label
from qlbayes.formula.parse import factor_levels, reference_levels
from qlbayes.model.design import Design


@dataclass(frozen=True)
class Change:
    """A change in one covariate that moves the linear predictor by `step` times a coefficient."""

    words: str  # the subject of a sentence, such as "An increase of 0.1 in dist"
    step: float = 1.0


def change_for(design: Design, term: str, column: str) -> Change | None:
    """The change that one coefficient of a term stands for, if it stands for one by itself."""
    factors = _factors(design)
    if len(factors[term]) > 1 or sharing_a_covariate(design, term):
        return None
    (factor,) = factors[term]
    partners = [other for parts in factors.values() if factor in parts for other in parts]
    conditions = [_baseline(design, other) for other in dict.fromkeys(partners) if other != factor]
    if None in conditions:
        return None
    where = f", where {' and '.join(map(str, conditions))}," if conditions else ""

    if factor in factor_levels(design.spec):
        level = re.fullmatch(rf"(?s){re.escape(factor)}\[T\.(.*)\]", column)
        if level is None:
            return None
        reference = reference_levels(design.spec)[factor]
        return Change(f"Level {level[1]} rather than {reference}{where}")
    if len(design.term_columns[term]) > 1:
        return None
    values = design.X[:, design.terms.index(column)]
    if len(distinct := np.unique(values)) == 2:
        low, high = distinct
        return Change(f"Going from {term} = {low:g} to {high:g}{where}", high - low)
    step = 10 ** np.floor(np.log10(2 * values.std() or 1))  # round, and within the data's span
    return Change(f"An increase of {label(step)} in {term}{where}", step)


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
        return (
            f"{change.words} changes the {words.scale} of {design.event} by {sizes[0]:+.2g} (QL) "
            f"or {sizes[1]:+.2g} (Bayes)."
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


def _ratio(ratio: float, digits: int) -> str:
    if 10 <= ratio < 1e6:
        return f"{ratio:,.0f}"
    return f"{ratio:#.{digits}g}"


def _baseline(design: Design, factor: str) -> str | None:
    """Where a partner in an interaction adds nothing, if that is at a simple value."""
    if factor in factor_levels(design.spec):
        reference = reference_levels(design.spec)[factor]
        return None if reference in ("none", "by contrasts") else f"{factor} is {reference}"
    return f"{factor} is 0" if len(design.term_columns.get(factor, [0])) == 1 else None


def _terms(design: Design) -> dict[str, Any]:
    """Formulaic's terms, by name."""
    return {str(term): term for term in design.spec.terms if str(term) in design.term_columns}


def _factors(design: Design) -> dict[str, list[str]]:
    """The expressions that each term multiplies together."""
    return {name: [str(part) for part in term.factors] for name, term in _terms(design).items()}


def covariates_by_term(design: Design) -> dict[str, list[str]]:
    """The columns that each term reads."""
    return {name: design.formula.covariates_of(term) for name, term in _terms(design).items()}
