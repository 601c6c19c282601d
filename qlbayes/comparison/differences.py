"""Both fits' effect curves, and the change in the average response between two points of one."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from qlbayes.data.values import label
from qlbayes.errors import DataError, check_choice
from qlbayes.fitting.core import Core
from qlbayes.fitting.covariate import By, Covariate, Values
from qlbayes.fitting.curves import effect_curves
from qlbayes.fitting.effects import (
    Average,
    average_at,
    local_average_draws,
    row_weights,
    rows_under,
)
from qlbayes.model.design import Design
from qlbayes.ql.core import QLCore
from qlbayes.ql.inference import quantile

if TYPE_CHECKING:
    from qlbayes.bayes.core import BayesCore

DIFFERENCE_COLUMNS = [
    *("ql_estimate", "ql_se", "ql_lower", "ql_upper"),
    *("bayes_mean", "bayes_sd", "bayes_lower", "bayes_upper"),
]


def effects(
    ql: QLCore,
    bayes: "BayesCore",
    name: str,
    values: Values,
    by: By,
    level: float,
    kind: str = "population",
) -> xr.Dataset:
    """Both fits' effect curves, along the dimension ``estimator``."""
    curves = effect_curves(name, values, by, level, [ql, bayes], kind)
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


def risk_differences(ql: QLCore, bayes: "BayesCore", level: float, kind: str) -> pd.DataFrame:
    """By covariate and change, each fit's change in the average response of that `kind`."""
    check_choice("kind of average", kind, ["population", "local"])
    rows: dict[tuple[str, str], np.ndarray] = {}
    for name in ql.design.formula.covariates:
        moves = _moves(ql.design, name)
        try:
            by_ql = _differences(ql, ql_difference, moves, level, kind)
            by_bayes = _differences(bayes, _bayes_difference, moves, level, kind)
            numbers = np.hstack([by_ql, by_bayes])
        except DataError:  # the formula is undefined for some rows at one of the values
            numbers = np.full((len(moves), len(DIFFERENCE_COLUMNS)), np.nan)
        rows |= {(name, move.words): row for move, row in zip(moves, numbers)}
    index = pd.MultiIndex.from_tuples(list(rows), names=["covariate", "change"])
    return pd.DataFrame(list(rows.values()), index, DIFFERENCE_COLUMNS)


def doubt(ql: QLCore, bayes: "BayesCore") -> str:
    """What to say if the population's differences rest on a level that is barely determined."""
    if ql.design.family.is_linear:  # the level cancels in a difference
        return ""
    return ql.doubt_of_population or bayes.doubt_of_population


def _differences(
    core: Core,
    of_population: Callable[..., list[float]],
    moves: list[Move],
    level: float,
    kind: str,
) -> list[list[float]]:
    """For each move: the estimate, its spread and its interval."""
    if kind == "local" and core.has_latent_terms:
        averages = local_average_draws(core, [_settings(move) for move in moves])
        return [_summarised(draws, level) for draws in averages]
    return [of_population(core, move, level) for move in moves]


def _moves(design: Design, name: str) -> list[Move]:
    """From a factor's first level to each other; from a number's lower quartile to its upper."""
    covariate = Covariate.find(design, name)
    column = covariate.column
    if covariate.is_factor:
        first, *others = covariate.distinct
        if covariate.is_trend:  # dates, from the first to the last
            others = others[-1:]
        return [Move(name, first, other) for other in others]
    low, high = np.quantile(column, [0.25, 0.75], weights=design.trials, method="inverted_cdf")
    return [Move(name, low, high) if low < high else Move(name, column.min(), column.max())]


def _settings(move: Move) -> list[dict[str, Any]]:
    return [{move.covariate: move.before}, {move.covariate: move.after}]


def ql_difference(ql: QLCore, move: Move, level: float) -> list[float]:
    """The estimate, its standard error by the delta method, and its interval.

    The interval is the range of the difference over the coefficients that lie within the term's
    critical value (the projection method). So it holds 0 just when the term's test accepts. The
    delta method's does not, since the intercept's uncertainty would widen it on both sides.
    """
    design, inference = ql.design, ql.inference
    before, after = rows_under(design, _settings(move))

    def difference(beta: np.ndarray) -> Average:
        first, second = average_at(design, before, beta), average_at(design, after, beta)
        return Average(second.value - first.value, second.gradient - first.gradient)

    estimate, gradient = difference(inference.beta)
    se = inference.se(gradient[None])[0]
    contrast = row_weights(design) @ (after.X - before.X)
    if not contrast.any():  # no term has a test of this change, as in x**2 from -1 to 1
        contrast = gradient
    if not se > 0:
        return [estimate, se, estimate, estimate]
    critical = quantile(inference.df(contrast[None]), level)[0]
    axes = critical * inference.back @ np.linalg.cholesky(inference.covariance)

    def end(sign: int) -> float:
        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            length = np.linalg.norm(vector)
            direction = vector / length
            value, gradient = difference(inference.beta + axes @ direction)
            slope = gradient @ axes
            along_sphere = (slope - direction * (slope @ direction)) / length
            return -sign * value / se, -sign * along_sphere / se

        start = sign * contrast @ axes  # where the term's own interval ends
        return -sign * se * optimize.minimize(loss, start / np.linalg.norm(start), jac=True).fun

    return [estimate, se, end(-1), end(1)]


def _bayes_difference(bayes: "BayesCore", move: Move, level: float) -> list[float]:
    return _summarised(bayes.average_draws(_settings(move)), level)


def _summarised(averages: np.ndarray, level: float) -> list[float]:
    """The mean, SD and interval of the change, from averages as (draw, before and after)."""
    before, after = averages.T
    draws = after - before
    return [draws.mean(), draws.std(), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])]
