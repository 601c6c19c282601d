"""Quantities beyond the coefficients that both fits give."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qlbayes.data.values import label
from qlbayes.errors import DataError
from qlbayes.fitting import variogram
from qlbayes.model.design import Design
from qlbayes.ql.result import QLFit
from qlbayes.spatial.pairs import Pairs

if TYPE_CHECKING:
    from qlbayes.bayes.result import BayesFit


def risk_differences(ql: QLFit, bayes: "BayesFit", level: float) -> pd.DataFrame:
    design, found, rows = ql.core.design, ql.core.inference, {}
    order = [design.terms.index(term) for term in bayes.core.design.terms]
    weights = design.trials / design.trials.sum()
    for name, before, after in _changes(design):
        estimate, gradient, draws = 0.0, np.zeros(len(design.terms)), 0.0
        for sign, value in [(-1, before), (1, after)]:
            try:
                X = design.encode(design.table.assign(**{name: value}), design.source.locate)[0]
            except DataError:  # the formula is undefined for some rows at this value
                X = design.X * np.nan
            p = special.expit(X @ found.beta + design.offset)
            estimate += sign * weights @ p
            gradient += sign * (weights * p * (1 - p)) @ X
            if np.isfinite(estimate):
                draws = draws + sign * bayes.core.draws.average_risk(
                    X[:, order], design.offset, weights
                )
        half = found.half_width(gradient[None], level)[0]
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
        shown = [f"{v:.4g}" if isinstance(v, float) else label(v) for v in (before, after)]
        values: list[Any] = [estimate, found.se(gradient), estimate - half, estimate + half]
        values += [np.mean(draws), np.std(draws), lower, upper]
        rows[name, " to ".join(shown)] = np.where(np.isfinite(estimate), values, np.nan)
    columns = "ql_estimate ql_se ql_lower ql_upper bayes_mean bayes_sd bayes_lower bayes_upper"
    index = pd.MultiIndex.from_tuples(list(rows), names=["covariate", "change"])
    return pd.DataFrame(list(rows.values()), index, columns.split())


def _changes(design: Design) -> list[tuple[str, Any, Any]]:
    """From a factor's first level to each other; from a number's lower quartile to its upper."""
    changes = []
    for name, column in design.covariates.items():
        if name in design.formula.factors or isinstance(column.dtype, pd.CategoricalDtype):
            first, *others = column.drop_duplicates().sort_values()
            changes += [(name, first, other) for other in others]
        else:
            low, high = np.quantile(
                column, [0.25, 0.75], weights=design.trials, method="inverted_cdf"
            )
            changes.append((name, *((low, high) if low < high else (column.min(), column.max()))))
    return changes


def correlogram(ql: QLFit, bayes: "BayesFit", level: float) -> xr.Dataset:
    design = ql.core.design
    pairs, sums = (
        Pairs(design.sites, design.site_trials),
        variogram.site_sums(design, ql.core.eta()),
    )
    implied = bayes.core.implied_correlation(pairs)
    lower, upper = np.quantile(implied, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "empirical": 1 - pairs.semivariance(*sums) * design.trials.sum() / sums[1].sum(),
        "ql": pairs.average(ql.correlation),
        "bayes": implied.mean(axis=0),
        "bayes_lower": lower,
        "bayes_upper": upper,
        "pairs": pairs.distinct,
    }
    lag = ("lag", pairs.distance, {"units": design.units})
    result = xr.Dataset({name: ("lag", values) for name, values in columns.items()}, {"lag": lag})
    return result.isel(lag=pairs.count > 0).assign_attrs(kind="correlogram", level=level)


def tail_probability(draws: np.ndarray) -> float:
    """How far out zero lies among draws of (draw, constraint).

    For one constraint it is twice the smaller tail. For several it is the share of draws that
    are further than zero from their mean, in Mahalanobis distance.
    """
    if draws.shape[1] == 1:
        return float(2 * min(np.mean(draws > 0), np.mean(draws < 0)))
    draws = draws / draws.std(axis=0)
    gaps = np.vstack([np.zeros(draws.shape[1]), draws]) - draws.mean(axis=0)
    distances = np.sum(gaps * np.linalg.solve(np.cov(draws.T), gaps.T).T, axis=1)
    return float(np.mean(distances[1:] > distances[0]))
