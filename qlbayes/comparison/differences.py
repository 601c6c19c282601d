"""Both fits' effect curves, and the change in the average response between two points of one."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.values import label
from qlbayes.errors import DataError
from qlbayes.fitting.effects import (
    By,
    Covariate,
    Values,
    average_at,
    average_draws,
    effect_curves,
    rows_under,
)
from qlbayes.model.design import Design
from qlbayes.ql.core import QLCore

if TYPE_CHECKING:
    from qlbayes.bayes.core import BayesCore

DIFFERENCE_COLUMNS = [
    *("ql_estimate", "ql_se", "ql_lower", "ql_upper"),
    *("bayes_mean", "bayes_sd", "bayes_lower", "bayes_upper"),
]


def effects(
    ql: QLCore, bayes: "BayesCore", name: str, values: Values, by: By, level: float
) -> xr.Dataset:
    """Both fits' effect curves, along the dimension ``estimator``."""
    curves = effect_curves(ql.design, name, values, by, level, [ql, bayes])
    return curves.assign_attrs(fit="both")


class Move(NamedTuple):
    """A covariate's value before and after a change."""

    covariate: str
    before: Any
    after: Any

    @property
    def words(self) -> str:
        ends = (self.before, self.after)
        return " to ".join(f"{end:.4g}" if isinstance(end, float) else label(end) for end in ends)


def risk_differences(ql: QLCore, bayes: "BayesCore", level: float) -> pd.DataFrame:
    """By covariate and change, each fit's change in the average response."""
    rows = {}
    for move in _moves(ql.design):
        try:
            numbers = [*_ql_difference(ql, move, level), *_bayes_difference(bayes, move, level)]
        except DataError:  # the formula is undefined for some rows at one of the values
            numbers = [np.nan] * len(DIFFERENCE_COLUMNS)
        rows[move.covariate, move.words] = numbers
    index = pd.MultiIndex.from_tuples(list(rows), names=["covariate", "change"])
    return pd.DataFrame(list(rows.values()), index, DIFFERENCE_COLUMNS)


def _moves(design: Design) -> Iterator[Move]:
    """From a factor's first level to each other; from a number's lower quartile to its upper."""
    for name in design.formula.covariates:
        covariate = Covariate.find(design, name)
        column = covariate.column
        if covariate.is_factor:
            first, *others = covariate.distinct
            if name in design.formula.trends:  # dates, from the first to the last
                others = others[-1:]
            yield from (Move(name, first, other) for other in others)
            continue
        low, high = np.quantile(column, [0.25, 0.75], weights=design.trials, method="inverted_cdf")
        yield Move(name, low, high) if low < high else Move(name, column.min(), column.max())


def _settings(move: Move) -> list[dict[str, Any]]:
    return [{move.covariate: move.before}, {move.covariate: move.after}]


def _ql_difference(ql: QLCore, move: Move, level: float) -> list[float]:
    """The estimate, its standard error by the delta method, and its interval."""
    settings = rows_under(ql.design, _settings(move))
    before, after = (average_at(ql.design, rows, ql.coefficients()) for rows in settings)
    estimate = after.value - before.value
    gradient = (after.gradient - before.gradient)[None]
    half = ql.inference.half_width(gradient, level)[0]
    return [estimate, ql.inference.se(gradient)[0], estimate - half, estimate + half]


def _bayes_difference(bayes: "BayesCore", move: Move, level: float) -> list[float]:
    """The posterior's mean, SD and interval, from every draw."""
    settings = list(rows_under(bayes.design, _settings(move)))
    before, after = average_draws(bayes.design, settings, bayes.draws.beta, bayes.draws.sd).T
    draws = after - before
    return [draws.mean(), draws.std(), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])]
