"""The correlation of the outcomes by distance, as observed and as each fit implies it."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from qlbayes.fitting.pairing import PairsWithin, products_within_levels, residual_sums
from qlbayes.model.marginal import outcome_correlation
from qlbayes.ql.core import QLCore
from qlbayes.ql.variogram import dependence
from qlbayes.spatial.kernel import Kernel

if TYPE_CHECKING:
    from qlbayes.bayes.core import BayesCore

CORRELOGRAM_DRAWS = 200  # five beyond each end of a 95% band
TYPICAL_ROWS = 20  # quantiles of the linear predictor, which stand for all rows
LATENT = np.linspace(-1, 1, 201)  # the latent correlations at which the outcomes' is computed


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
    products = {effect: products_within_levels(effect.Z) for effect in model.effects}
    correlograms = []
    for k in range(0, len(draws), max(len(draws) // CORRELOGRAM_DRAWS, 1)):
        eta = design.X @ draws.beta[k] + design.offset
        typical_eta = np.quantile(eta, midpoints, weights=design.trials, method="inverted_cdf")
        values = draws.values(k)
        shares = {name: each[k] / draws.sd[k] ** 2 for name, each in draws.variances.items()}
        shared = {
            effect.name: np.sum(effect.prior(shares, values).covariance * product)
            for effect, product in products.items()
        }
        at_lags = partial(
            _outcomes_at_lags,
            curve=outcome_correlation(draws.family(k), typical_eta, draws.sd[k], LATENT),
            kernel=None if model.field is None else model.field.kernel(values),
            field=shares.get("field", 0),
            site_noise=shares.get(model.site_noise.name, 0),
        )
        total = np.zeros(len(pairs.count))
        for way in ways:
            common = sum(shared[name] for name in way.effects)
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
