"""The columns that a formula's terms read, as floats and factors."""

import numpy as np
import pandas as pd

from qlbayes.data.dates import date_labels, holds_dates
from qlbayes.data.spelling import find_levels, numbers_if_plain
from qlbayes.data.values import Locate, as_covariate, as_numbers, clean, is_numeric, label
from qlbayes.errors import DataError, warn
from qlbayes.formula.parse import Formula
from qlbayes.formula.quoting import backticked


def read_covariates(formula: Formula, table: pd.DataFrame, locate: Locate) -> pd.DataFrame:
    """The covariates of the fit's complete rows. Dates are factors, as any text is."""
    columns = {}
    for name in formula.covariates:
        column = _dates_as_text(table[name])
        column = numbers_if_plain(column) if name in formula.pure_factors else clean(column)
        as_it_is = name in formula.factors or _is_text_of_dates(column)
        column = as_covariate(column, name, locate, factor=as_it_is)
        if column.dtype.kind != "f" and column.nunique() == 1:
            raise DataError(
                f"The factor {name!r} is constant: {label(column.iloc[0])!r} in every row used. "
                f"Remove it from the formula."
            )
        columns[name] = column
    return pd.DataFrame(columns, table.index)


def read_like(
    formula: Formula,
    trained: pd.DataFrame,
    fitted: pd.DataFrame,
    table: pd.DataFrame,
    locate: Locate,
) -> pd.DataFrame:
    """The covariates of complete new rows, in the types and with the levels of the fit's.

    `trained` is what `read_covariates` made of the fit's rows, `fitted`.
    """
    columns = {}
    for name, model in trained.items():
        if name in formula.trends and not is_numeric(table[name]):
            columns[name] = table[name]  # days() reads any date
        elif isinstance(model.dtype, pd.CategoricalDtype) or name in formula.pure_factors:
            first = ~fitted[name].duplicated().to_numpy()
            found = find_levels(table[name], fitted[name][first])
            levels = np.asarray(model[first])[found]
            if (found < 0).any():  # which the formula refuses
                levels = np.where(found < 0, _dates_as_text(table[name]), levels.astype(object))
            columns[name] = pd.Series(levels, table.index, dtype=levels.dtype)
        else:
            numbers = pd.Series(as_numbers(table[name], name, locate), table.index)
            whole = model.dtype.kind == "i" and (numbers % 1 == 0).all()
            columns[name] = numbers.astype(np.int64) if whole else numbers
    return pd.DataFrame(columns, table.index)


def warn_of_bare_dates(formula: Formula, table: pd.DataFrame) -> None:
    """A column of dates as a term is seldom meant as it is read."""
    for expression in formula.expressions.values():
        if expression.is_column and holds_dates(table[expression.columns[0]]):
            column = table[expression.columns[0]]
            name = backticked(expression.columns[0])
            reading = f"a factor, with a coefficient for each of its {column.nunique():,} dates"
            if is_numeric(clean(column)):
                reading = "a plain number, which jumps at the end of each month"
            warn(
                f"{name} holds dates, and is fitted as {reading}. For a trend, write days({name}); "
                f"for a factor without this warning, C({name}); for repeated surveys, give time=."
            )


def _dates_as_text(column: pd.Series) -> pd.Series:
    return date_labels(column) if column.dtype.kind == "M" else column


def _is_text_of_dates(column: pd.Series) -> bool:
    return not is_numeric(column) and holds_dates(column)
