"""What each plot of a Bayesian fit shows."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from qlbayes.fitting import variogram
from qlbayes.fitting.glm import glm_table
from qlbayes.plots import diagnostics, effects, maps, variograms
from qlbayes.spatial.pairs import Pairs

if TYPE_CHECKING:
    from qlbayes.bayes.result import BayesFit

KINDS = [
    "summary",
    "trace",
    "rank",
    "energy",
    "priors",
    "variogram",
    "calibration",
    "loo",
    "field",
    "prediction",
]


def draw(fit: "BayesFit", kind: str) -> Figure:
    design, names = fit.core.design, ["beta", *fit.core.priors.field]
    if kind in ("trace", "rank", "energy"):
        return diagnostics.plot_chains(fit.idata, kind, names)
    if kind == "priors":
        return diagnostics.plot_priors(fit.idata, names)
    if kind == "loo":
        return diagnostics.plot_pareto(fit.loo())
    if kind == "calibration":
        return diagnostics.plot_calibration(calibration(fit))
    if kind == "variogram":
        return variograms.plot_variogram(replicated_variogram(fit))
    if kind == "prediction":
        return maps.plot_prediction(fit.predict())
    if kind == "field":
        field = fit.core.draws.field
        field = np.zeros((1, len(design.sites))) if field is None else field
        columns = {"field: posterior mean": field.mean(0), "field: posterior SD": field.std(0)}
        return maps.plot_maps(design.site_map(columns), signed=True)
    tables = {"plain logistic": glm_table(design, fit.core.level)}
    tables |= {"Bayes": fit.summary(), "Bayes, conditional": fit.summary(scale="conditional")}
    return effects.plot_fit(
        design.observed_map(), replicated_variogram(fit), tables, fit.core.level
    )


def _replicates(fit: "BayesFit", most: int) -> np.ndarray:
    replicates = fit.idata["posterior_predictive"].dataset["y"].values.reshape(-1, fit.n_obs)
    return replicates[:: -(-len(replicates) // most)].astype(float)


def replicated_variogram(fit: "BayesFit") -> xr.Dataset:
    """The response's semivariogram, in the band of those of replicated maps."""
    design, level = fit.core.design, fit.core.level
    result = variogram.empirical(design, variogram.site_sums(design), of=design.response)
    pairs = Pairs(design.sites, design.site_trials)
    curves = [pairs.semivariance(*variogram.site_sums(design, y=y)) for y in _replicates(fit, 200)]
    band = np.quantile(np.array(curves)[:, pairs.count > 0], [(1 - level) / 2, (1 + level) / 2], 0)
    return result.assign(lower=("lag", band[0]), upper=("lag", band[1])).assign_attrs(level=level)


def calibration(fit: "BayesFit") -> xr.Dataset:
    """Observed and replicated shares of events, in bins of the population-average probability.

    The fitted local probability would not do: it has seen each outcome, and flatters it.
    """
    design, level = fit.core.design, fit.core.level
    mean = design.family.mean(fit.core.eta())
    edges = np.unique(np.quantile(mean, np.linspace(0, 1, 11)[:-1], method="inverted_cdf"))
    which = np.searchsorted(edges, mean, side="right") - 1
    trials = np.bincount(which, design.trials)
    shares = [np.bincount(which, y) / trials for y in _replicates(fit, 1000)]
    lower, upper = np.quantile(shares, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {"predicted": np.bincount(which, design.trials * mean) / trials}
    columns |= {"observed": np.bincount(which, design.y) / trials, "lower": lower, "upper": upper}
    return xr.Dataset({name: ("bin", v) for name, v in columns.items()}, attrs={"level": level})
