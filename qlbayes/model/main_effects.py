"""The covariates that stand by themselves in a formula, as the checks of the mean see them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qlbayes.data.values import is_numeric
from qlbayes.formula.editing import adding
from qlbayes.formula.expressions import Expression
from qlbayes.formula.parse import factor_levels
from qlbayes.formula.quoting import backticked
from qlbayes.model.broad import smoother_of
from qlbayes.model.design import Design, Roles, restore_design
from qlbayes.spatial.smoothing import Smoother


@dataclass(frozen=True, eq=False)
class MainEffect:
    """A term that is no interaction, and holds no ``broad()``."""

    term: str
    expression: Expression
    columns: list[int]  # of the model matrix
    levels: list[object]  # of a factor
    values: np.ndarray  # (row, column): its columns; of a curve, the covariate itself

    @property
    def is_curve(self) -> bool:
        """Whether it is a polynomial, a spline or a smooth."""
        return not self.levels and len(self.columns) > 1

    @property
    def is_plain_factor(self) -> bool:
        """Whether its levels are those of a column."""
        return bool(self.levels and (self.expression.is_column or self.expression.factors))

    @property
    def text(self) -> str:
        """What `values` hold, as it is written in a formula."""
        if self.expression.is_column or self.is_curve:
            return backticked(self.expression.columns[0])
        return self.expression.name

    @property
    def broad_terms(self) -> list[str]:
        """The terms that give it a broad-scale effect of its own."""
        if len(self.levels) <= 2:
            return [f"broad({self.text})"]
        name = backticked(self.expression.columns[0])
        return [f"broad({name} == {np.asarray(level).item()!r})" for level in self.levels[1:]]


def main_effects(design: Design) -> list[MainEffect]:
    levels = factor_levels(design.spec)
    effects = []
    for term, columns in design.term_columns.items():
        expression = design.formula.expressions.get(term)
        if expression is None or expression.broad or not (columns and expression.columns):
            continue
        values = design.X[:, columns]
        if term not in levels and len(columns) > 1:
            covariate = design.table[expression.columns[0]]
            if not is_numeric(covariate):  # dates, which have a trend and no place
                continue
            values = covariate.to_numpy(float)[:, None]
        effects.append(MainEffect(term, expression, columns, levels.get(term, []), values))
    return effects


def broad_terms_of(design: Design, effect: MainEffect) -> list[str]:
    """The formula's own ``broad()`` terms that read the same columns."""
    columns = set(effect.expression.columns)
    return [part.text for part in design.formula.broad if set(part.covariate.columns) == columns]


def smoother_for(design: Design) -> Smoother | None:
    """How values at the design's rows are smoothed; None if there is no map."""
    return smoother_of(design.sites, design.site, design.times, design.trials)


def redesigned(
    design: Design, formula: str, roles: Roles, columns: Mapping[str, np.ndarray]
) -> Design:
    """Another formula for the same columns of data, plus a term for each of `columns`."""
    added = {name: design.source.spread(values, design.rows) for name, values in columns.items()}
    data = design.data.assign(added) if added else design.data
    return restore_design(adding(formula, *map(backticked, added)), data, roles)
