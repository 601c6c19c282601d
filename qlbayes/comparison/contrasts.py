"""Quantities beyond the coefficients that both fits give."""

from collections.abc import Iterator
from functools import partial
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
from qlbayes.fitting.pairing import PairsWithin, residual_sums
from qlbayes.model.design import Design
from qlbayes.model.marginal import outcome_correlation
from qlbayes.ql.core import QLCore
from qlbayes.ql.variogram import dependence
from qlbayes.spatial.kernel import Kernel

if TYPE_CHECKING:
    from qlbayes.bayes.core import BayesCore

DIFFERENCE_COLUMNS = [
    *("ql_estimate", "ql_se", "ql_lower", "ql_upper"),
    *("bayes_mean", "bayes_sd", "bayes_lower", "bayes_upper"),
]
CORRELOGRAM_DRAWS = 200  # five beyond each end of a 95% band
TYPICAL_ROWS = 20  # quantiles of the linear predictor, which stand for all rows
LATENT = np.linspace(0, 1, 101)  # the latent correlations at which the outcomes' is computed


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


def correlogram(ql: QLCore, bayes: "BayesCore", level: float) -> xr.Dataset:
    """The correlation of two outcomes at one time, by distance: observed, and from each fit."""
    design = ql.design
    pairs = PairsWithin.at_one_time(design)
    sums = residual_sums(design, ql.eta())
    mean_square = sums.squares.sum() / design.trials.sum()
    fitted = dependence(ql)
    implied = _implied_correlation(bayes, PairsWithin.at_one_time(bayes.design))
    lower, upper = np.quantile(implied, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "empirical": 1 - pairs.semivariance(sums) / mean_square,
        "ql": fitted.covariance(pairs) / fitted.variance,
        "bayes": implied.mean(axis=0),
        "bayes_lower": lower,
        "bayes_upper": upper,
        "pairs": pairs.pairs.distinct,
    }
    lag = ("lag", pairs.pairs.distance, {"units": design.units})
    result = xr.Dataset({name: ("lag", values) for name, values in columns.items()}, {"lag": lag})
    return result.isel(lag=pairs.count > 0).assign_attrs(kind="correlogram", level=level)


class Sharing(NamedTuple):
    """The pairs that have a level in common for some effects, and for no other."""

    effects: tuple[str, ...]
    share: np.ndarray | float  # of the pairs in each class


def _ways_of_sharing(bayes: "BayesCore", pairs: PairsWithin) -> list[Sharing]:
    """Within a class, sharing one effect is taken to be independent of sharing another."""
    ways = [Sharing((), 1.0)]
    for effect in bayes.model.effects:
        share = pairs.share(effect.codes)
        with_it = [Sharing((*way.effects, effect.name), way.share * share) for way in ways]
        without = [Sharing(way.effects, way.share * (1 - share)) for way in ways]
        ways = [way for way in with_it + without if np.any(way.share * pairs.count > 0)]
    return ways


def _implied_correlation(bayes: "BayesCore", pairs: PairsWithin) -> np.ndarray:
    """The correlation of two outcomes under the latent model, as (some draws, class)."""
    model = bayes.model
    design = bayes.design
    draws = bayes.draws
    ways = _ways_of_sharing(bayes, pairs)
    midpoints = (np.arange(TYPICAL_ROWS) + 0.5) / TYPICAL_ROWS
    correlograms = []
    for k in range(0, len(draws), max(len(draws) // CORRELOGRAM_DRAWS, 1)):
        eta = design.X @ draws.beta[k] + design.offset
        typical_eta = np.quantile(eta, midpoints, weights=design.trials, method="inverted_cdf")
        shares = {name: values[k] / draws.sd[k] ** 2 for name, values in draws.variances.items()}
        at_lags = partial(
            _outcomes_at_lags,
            curve=outcome_correlation(model.family, typical_eta, draws.sd[k], LATENT),
            kernel=None if model.field is None else model.field.kernel(draws.values(k)),
            field=shares.get("field", 0),
            site_noise=shares.get(model.site_noise.name, 0),
        )
        total = np.zeros(len(pairs.count))
        for way in ways:
            common = sum(shares[name] for name in way.effects)
            total += way.share * pairs.average(partial(at_lags, effects=common))
        correlograms.append(total)
    return np.array(correlograms)


def _outcomes_at_lags(
    dx: np.ndarray,
    dy: np.ndarray,
    *,
    curve: np.ndarray,
    kernel: Kernel | None,
    field: float,
    site_noise: float,
    effects: float,
) -> np.ndarray:
    """The outcomes' correlation, from its `curve` over `LATENT` and shares of latent variance."""
    latent = effects + site_noise * ((dx == 0) & (dy == 0))
    if kernel is not None:
        latent = latent + field * kernel(dx, dy)
    return np.interp(latent, LATENT, curve)


def least_tail(draws: int, constraints: int) -> float:
    """The smallest tail probability that so many draws can show: that of one of them."""
    return (2 if constraints == 1 else 1) / draws


def tail_probability(draws: np.ndarray) -> float:
    """How far out zero lies among draws of (draw, constraint); never below `least_tail`.

    For one constraint it is twice the smaller tail. For several it is the share of draws that
    are further than zero from their mean, in Mahalanobis distance.
    """
    count, constraints = draws.shape
    if constraints == 1:
        tail = 2 * min(np.mean(draws > 0), np.mean(draws < 0))
    else:
        scaled = draws / draws.std(axis=0)
        centre = scaled.mean(axis=0)
        precision = np.linalg.inv(np.cov(scaled.T))
        distances = np.sum((scaled - centre) @ precision * (scaled - centre), axis=1)
        tail = np.mean(distances > centre @ precision @ centre)
    return float(max(tail, least_tail(count, constraints)))
