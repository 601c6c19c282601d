"""Contrasts between the levels of a factor: differences of estimated marginal means.

As in R's emmeans (Searle, Speed and Milliken 1980), a level's mean is the linear predictor
averaged with equal weights over the levels of the other factors, with each number at its mean.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qlbayes.data.values import label
from qlbayes.errors import DataError
from qlbayes.fitting.core import Core
from qlbayes.fitting.covariate import By, Covariate
from qlbayes.fitting.multiplicity import Adjustment, check_adjustment
from qlbayes.formula.parse import factor_levels
from qlbayes.model.design import Design

MOST_CONTRASTS = 20_000  # all pairs of 200 levels; each is held once for every posterior draw


@dataclass(frozen=True)
class Contrasts:
    """A checked request. Each family of contrasts is a table of weights on the coefficients."""

    factor: str
    by: str | None
    families: dict[Any, pd.DataFrame]  # for each value of `by`: by contrast and coefficient
    held_at: dict[str, float]  # the numbers that interact with the factor, at their means
    averaged_over: list[str]  # the factors that do

    @classmethod
    def of(cls, design: Design, name: str, against: object, by: By) -> "Contrasts":
        """From the arguments of ``contrasts``."""
        factor = _find_factor(design, name)
        levels = _levels(design, factor)
        pairs = _pairs(factor, levels, against)
        names = pd.Index([f"{label(levels[a])} - {label(levels[b])}" for a, b in pairs])
        first, second = np.transpose(pairs)

        other, strata = factor.strata(design, by)
        by_name = other.name if other else None
        # Only a covariate that shares a term with the factor is left in a difference.
        partners = [one for one in _partners(design, factor) if one.name != by_name]
        averaged = {one.name: one.distinct for one in partners if one.discrete}
        held_at = {one.name: float(one.column.mean()) for one in partners if not one.discrete}
        families = {}
        for stratum in strata:
            fixed = held_at | ({by_name: stratum} if by_name else {})
            means = _marginal_means(design, {factor.name: levels, **averaged}, fixed)
            weights = pd.DataFrame(means[first] - means[second], names, design.terms)
            _refuse_empty(weights, fixed)
            families[stratum] = weights.rename_axis("contrast")
        return cls(factor.name, by_name, families, held_at, list(averaged))

    def table(self, core: Core, adjust: Adjustment, level: float) -> pd.DataFrame:
        """The result of ``contrasts``. Each family is adjusted by itself."""
        check_adjustment(adjust)
        tables = {}
        for stratum, weights in self.families.items():
            rows = weights[core.design.terms].to_numpy()
            tables[stratum] = core.linear_combinations(rows, adjust, level).set_axis(weights.index)
        table = pd.concat(tables, names=[self.by]) if self.by else tables[None]
        words = core.design.family.words
        if words.ratio:
            ratio = words.ratio.replace(" ", "_")
            names = [ratio, f"{ratio}_lower", f"{ratio}_upper"]
            with np.errstate(over="ignore"):
                table[names] = np.exp(table[["estimate", "lower", "upper"]].to_numpy())
        table.attrs = {"kind": "contrasts", "fit": core.kind, "factor": self.factor}
        table.attrs |= {"scale": words.scale, "level": level, "adjust": adjust}
        table.attrs |= {"held_at": self.held_at, "averaged_over": self.averaged_over}
        return table


def _find_factor(design: Design, name: str) -> Covariate:
    if not isinstance(name, str):
        raise DataError(f'contrasts takes the name of one factor, such as "variety"; got {name!r}.')
    if name in design.formula.label_columns and name not in design.formula.covariates:
        raise DataError(
            f"{name!r} labels a random effect, whose levels have no coefficients to contrast. To "
            f"compare them, make it a term of the formula: C({name})."
        )
    expression = design.formula.expressions.get(name)  # a term such as C(dose) names its column
    one_column = expression is not None and len(expression.columns) == 1
    factor = Covariate.find(design, expression.columns[0] if expression and one_column else name)
    if not factor.discrete:
        raise DataError(
            f"{factor.name!r} is fitted as a number, so it has no levels to contrast. See its "
            f'curve with effects("{factor.name}"), or fit it as a factor: C({factor.name}).'
        )
    return factor


def _levels(design: Design, factor: Covariate) -> list[Any]:
    """The factor's levels, in the order that the formula gave them."""
    by_label = {label(level): level for level in factor.distinct}
    for name, coded in factor_levels(design.spec).items():
        of_factor = list(design.formula.expressions[name].columns) == [factor.name]
        if of_factor and {label(level) for level in coded} == set(by_label):
            return [by_label[label(level)] for level in coded]
    return factor.distinct


def _pairs(factor: Covariate, levels: list[Any], against: Any) -> list[tuple[int, int]]:
    """The positions of the two levels of each contrast: the first minus the second."""
    count = len(levels)
    if against is None:
        if count * (count - 1) // 2 > MOST_CONTRASTS:
            raise DataError(
                f"{factor.name!r} has {count:,} levels, which make more than {MOST_CONTRASTS:,} "
                f"pairs. Compare each level with one, by against=."
            )
        return [(later, earlier) for earlier, later in itertools.combinations(range(count), 2)]
    if np.ndim(against):
        raise DataError(f"against takes one level of {factor.name!r}; got {against!r}.")
    (level,) = Covariate(factor.name, factor.column, is_factor=True).checked(against)
    control = levels.index(level)
    return [(other, control) for other in range(count) if other != control]


def _partners(design: Design, factor: Covariate) -> list[Covariate]:
    """The other covariates of the terms that hold the factor."""
    by_term = [design.formula.covariates_of(term) for term in design.spec.terms]
    names = dict.fromkeys(name for names in by_term if factor.name in names for name in names)
    return [Covariate.find(design, name) for name in names if name != factor.name]


def _marginal_means(
    design: Design, crossed: dict[str, list[Any]], fixed: dict[str, Any]
) -> np.ndarray:
    """For each level of the first of `crossed`, the model matrix averaged over the others."""
    grid = pd.DataFrame(itertools.product(*crossed.values()), columns=list(crossed))
    # Any other column cancels in a difference, so any row's value will do.
    table = design.table.iloc[[0] * len(grid)].reset_index(drop=True)
    X, _ = design.encode(table.assign(**grid, **fixed), lambda _: "the covariates' means")
    levels = len(next(iter(crossed.values())))
    return X.reshape(levels, -1, X.shape[1]).mean(axis=1)


def _refuse_empty(weights: pd.DataFrame, fixed: dict[str, Any]) -> None:
    empty = ~weights.to_numpy().any(axis=1)
    if empty.any():
        where = " and ".join(f"{name} = {label(value)}" for name, value in fixed.items())
        raise DataError(
            f"The formula makes {weights.index[empty][0]} exactly 0{f' at {where}' * bool(where)}, "
            f"so there is nothing to estimate. Give the factor a term of its own."
        )
