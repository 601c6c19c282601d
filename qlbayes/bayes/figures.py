"""What each plot of a Bayesian fit shows."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from qlbayes.bayes.core import BayesCore
from qlbayes.bayes.draws import plain_name
from qlbayes.bayes.inference_data import whole_tree
from qlbayes.fitting import variogram
from qlbayes.fitting.glm import glm_table
from qlbayes.plots import diagnostics, effects, maps, variograms
from qlbayes.spatial.pairs import Pairs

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


def draw(core: BayesCore, kind: str) -> Figure:
    """Any of `KINDS` but the prediction."""
    design = core.design
    names = ["beta", *map(plain_name, core.priors.parameters)]
    if kind in ("trace", "rank", "energy"):
        return diagnostics.plot_chains(whole_tree(core.model, core.record), kind, names)
    if kind == "priors":
        return diagnostics.plot_priors(whole_tree(core.model, core.record), names)
    if kind == "loo":
        return diagnostics.plot_pareto(core.loo())
    if kind == "calibration":
        return diagnostics.plot_calibration(calibration(core))
    if kind == "variogram":
        return variograms.plot_variogram(replicated_variogram(core))
    if kind == "field":
        field = core.kept.field
        field = np.zeros((1, len(design.sites))) if field is None else field
        columns = {"field: posterior mean": field.mean(0), "field: posterior SD": field.std(0)}
        return maps.plot_maps(design.site_map(columns), signed=True)
    tables = {f"plain {design.family.words.glm}": glm_table(design, core.level)}
    tables |= {
        "Bayes": core.term_summary("marginal", core.level),
        "Bayes, conditional": core.term_summary("conditional", core.level),
    }
    return effects.plot_fit(design.observed_map(), replicated_variogram(core), tables, core.level)


def _replicates(core: BayesCore, most: int) -> np.ndarray:
    replicates = core.replicates
    return replicates[:: -(-len(replicates) // most)].astype(float)


def replicated_variogram(core: BayesCore) -> xr.Dataset:
    """The response's semivariogram, in the band of those of replicated maps."""
    design, level = core.design, core.level
    result = variogram.empirical(design, variogram.site_sums(design), of=design.response)
    pairs = Pairs(design.sites, design.site_trials)
    curves = [pairs.semivariance(*variogram.site_sums(design, y=y)) for y in _replicates(core, 200)]
    band = np.quantile(np.array(curves)[:, pairs.count > 0], [(1 - level) / 2, (1 + level) / 2], 0)
    return result.assign(lower=("lag", band[0]), upper=("lag", band[1])).assign_attrs(level=level)


def calibration(core: BayesCore) -> xr.Dataset:
    """Observed and replicated shares of events, in bins of the population-average probability.

    The fitted local probability would not do: it has seen each outcome, and flatters it.
    """
    design, level = core.design, core.level
    mean = design.family.mean(core.eta())
    edges = np.unique(np.quantile(mean, np.linspace(0, 1, 11)[:-1], method="inverted_cdf"))
    which = np.searchsorted(edges, mean, side="right") - 1
    trials = np.bincount(which, design.trials)
    shares = [np.bincount(which, y) / trials for y in _replicates(core, 1000)]
    lower, upper = np.quantile(shares, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {"predicted": np.bincount(which, design.trials * mean) / trials}
    columns |= {"observed": np.bincount(which, design.y) / trials, "lower": lower, "upper": upper}
    return xr.Dataset({name: ("bin", v) for name, v in columns.items()}, attrs={"level": level})
