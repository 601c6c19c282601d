"""The model matrix: built once from the fit's rows, and in the same way for any others."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, model_matrix
from formulaic.materializers import FactorValues

from qlbayes.data.values import Locate, as_numbers, quote
from qlbayes.errors import DataError
from qlbayes.formula.expressions import Memory
from qlbayes.formula.parse import Formula, factor_levels

MAX_COLUMNS = 3000  # the fits hold several square matrices of this side, and their derivatives
MAX_CELLS = 10**9  # 8 GB
IDENTIFIER_SHARE = 0.8  # a factor with more levels than this share of the rows is an identifier
SMALL_TABLE = 30  # unless it has no more levels than this: a table of totals can be saturated


@dataclass(frozen=True)
class Encoding:
    """All that the formula learned from the fit's rows. With it, each row is encoded alone."""

    formula: Formula
    memory: Memory  # means, knots and the like
    spec: ModelSpec  # formulaic's record of levels and contrasts

    @classmethod
    def learn(
        cls, formula: Formula, covariates: pd.DataFrame, locate: Locate, *, limited: bool = True
    ) -> tuple["Encoding", np.ndarray]:
        """The encoding, and the matrix of these rows. If `limited`, a huge one is refused."""
        memory: Memory = {}
        values = _evaluate(formula, covariates, memory, locate)
        if limited:
            _refuse_huge(formula, values, len(covariates))
        matrix = _assemble(formula.terms, values, len(covariates))
        return cls(formula, memory, matrix.model_spec), _finite(matrix, locate)

    @property
    def columns(self) -> list[str]:
        return list(self.spec.column_names)

    @property
    def term_columns(self) -> dict[str, list[int]]:
        """The columns for each term of the formula but the intercept: a factor has several."""
        indices = self.spec.term_indices
        return {str(term): list(which) for term, which in indices.items() if str(term) != "1"}

    def matrix(self, covariates: pd.DataFrame, locate: Locate) -> np.ndarray:
        """The model matrix of complete new rows."""
        values = _evaluate(self.formula, covariates, self.memory, locate)
        for name, levels in factor_levels(self.spec).items():
            column = pd.Series(_unwrapped(values[name]))
            unseen = ~column.isin(levels).to_numpy()
            if unseen.any():
                columns = self.formula.expressions[name].columns
                raise DataError(
                    f"Column {', '.join(map(repr, columns))} has the level {quote(column[unseen])} "
                    f"at {locate(unseen)}, which the fit never saw. It knows {quote(levels)}."
                )
        return _finite(_assemble(self.spec, values, len(covariates)), locate)

    def offset(self, table: pd.DataFrame, locate: Locate) -> np.ndarray:
        """The sum of the formula's ``offset()`` terms."""
        total = np.zeros(len(table))
        for expression in self.formula.offsets:
            numbers = {name: as_numbers(table[name], name, locate) for name in expression.columns}
            values = expression.evaluate(pd.DataFrame(numbers, table.index), self.memory, locate)
            if np.shape(values) != total.shape:
                raise DataError(f"offset({expression.name}) must give one number for each row.")
            term = pd.DataFrame({f"offset({expression.name})": np.asarray(values)})
            total += _finite(term, locate)[:, 0]
        return total


def _evaluate(
    formula: Formula, covariates: pd.DataFrame, memory: Memory, locate: Locate
) -> dict[str, Any]:
    return {
        name: expression.evaluate(covariates, memory, locate)
        for name, expression in formula.expressions.items()
    }


def _assemble(terms: Any, values: dict[str, Any], rows: int) -> Any:
    """Let formulaic code the factors and multiply out the interactions. It only looks values up."""
    values = {name: _as_factor_if_text(value) for name, value in values.items()}
    no_columns = pd.DataFrame(index=range(rows))
    try:
        with np.errstate(all="ignore"):
            return model_matrix(terms, no_columns, context=values, na_action="ignore")
    except Exception as error:  # a contrast may raise anything
        raise DataError(f"Cannot evaluate the formula: {error}") from error


def _as_factor_if_text(value: Any) -> Any:
    is_text = type(value) is pd.Series and value.dtype.kind in "OUT"
    return value.astype("category") if is_text else value


def _unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _is_factor(value: Any) -> bool:
    if isinstance(value, FactorValues):
        return value.__formulaic_metadata__.kind.value == "categorical"
    return isinstance(value, pd.Series) and value.dtype.kind in "OUT"


def _finite(matrix: pd.DataFrame, locate: Locate) -> np.ndarray:
    """The matrix as floats, if every value is defined."""
    X = matrix.to_numpy(dtype=float)
    undefined = ~np.isfinite(X)
    if undefined.any():
        column = int(undefined.any(axis=0).argmax())
        raise DataError(
            f"The term {matrix.columns[column]} is infinite or undefined at "
            f"{locate(undefined[:, column])}. Change the transform (log needs values above 0), "
            f"or correct those rows."
        )
    return X


def _refuse_huge(formula: Formula, values: dict[str, Any], rows: int) -> None:
    """Refuse an identifier as a factor, and a matrix too large to hold, before it is allocated."""
    widths = {}
    for name, value in values.items():
        plain = _unwrapped(value)
        if _is_factor(value):
            widths[name] = pd.Series(plain).nunique()
            if widths[name] > max(IDENTIFIER_SHARE * rows, SMALL_TABLE):
                raise DataError(
                    f"The factor {name} has {widths[name]:,} levels in {rows:,} rows: a level for "
                    f"nearly every row, like an identifier. Remove it from the formula, or merge "
                    f"its levels. For a trend in dates, write days(date)."
                )
        else:
            widths[name] = len(plain) if isinstance(plain, dict) else np.size(plain) // rows
    by_term = {
        str(term): math.prod(widths.get(factor.expr, 1) for factor in term.factors)
        for term in formula.terms
    }
    columns = sum(by_term.values())
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        widest = max(by_term, key=lambda term: by_term[term])
        raise DataError(
            f"The formula has about {columns:,} coefficients, most of them in {widest}, and its "
            f"matrix alone would need {8 * rows * columns / 1e9:.1f} GB of memory. Use fewer "
            f"terms; for a factor with many levels, write a random intercept such as (1|block)."
        )
