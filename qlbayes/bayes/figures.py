"""What each plot of a Bayesian fit shows."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from qlbayes.bayes.core import BayesCore
from qlbayes.fitting.figures import observed_maps, refuse_terms
from qlbayes.fitting.glm import SeparationError, glm_table
from qlbayes.fitting.pairing import PairsWithin, outcome_sums
from qlbayes.fitting.semivariogram import semivariogram
from qlbayes.plots import coefficients, diagnostics, maps, variograms
from qlbayes.plots.style import Terms, Where

BY_TERM = ["summary", "forest", "trace", "rank", "priors"]
KINDS = [*BY_TERM, "energy", "variogram", "calibration", "statistics", "loo", "field", "prediction"]
VARIOGRAM_REPLICATES = 200  # five beyond each end of a 95% band
CALIBRATION_BINS = 10


def draw(core: BayesCore, kind: str, *, terms: Terms = None, ax: Where = None) -> Figure:
    """The plot of one `kind`, other than the prediction, which draws itself."""
    refuse_terms(terms, kind, BY_TERM)
    if kind in ("trace", "rank", "priors"):
        names = list(core.draws.parameters)
        posterior = diagnostics.scalars(core.record["posterior"], names, terms)
        if kind == "priors":
            prior = diagnostics.scalars(core.record["prior"], names, terms)
            return diagnostics.plot_priors(prior, posterior, ax=ax)
        plot = diagnostics.plot_traces if kind == "trace" else diagnostics.plot_ranks
        return plot(posterior, ax=ax)
    if kind == "energy":
        return diagnostics.plot_energy(core.record["sample_stats"], ax=ax)
    if kind == "loo":
        return diagnostics.plot_pareto(core.loo(), ax=ax)
    if kind == "calibration":
        return diagnostics.plot_calibration(calibration(core), ax=ax)
    if kind == "statistics":
        return diagnostics.plot_statistics(core.predictive_statistics, ax=ax)
    if kind == "variogram":
        return variograms.plot_variogram(replicated_variogram(core), ax=ax)
    if kind == "field":
        return maps.plot_leading(field_maps(core), ax=ax)
    if kind == "forest":
        return coefficients.plot_forest(_estimates(core), terms=terms, ax=ax)
    observed = observed_maps(core.design) if core.design.has_map else None
    variogram = replicated_variogram(core) if core.design.has_lags else None
    return coefficients.plot_fit(observed, variogram, _estimates(core), terms=terms, ax=ax)


def _estimates(core: BayesCore) -> coefficients.Estimates:
    words = core.design.family.words
    try:
        tables = {f"plain {words.glm}": glm_table(core.design, core.level)}
    except SeparationError:  # it has no finite estimate, though the posterior does
        tables = {}
    tables["Bayes"] = core.term_summary("marginal", core.level)
    tables["Bayes, conditional"] = core.term_summary("conditional", core.level)
    return coefficients.Estimates(tables, core.level, words.scale)


def field_maps(core: BayesCore) -> xr.Dataset:
    """The posterior mean and SD of the field, at each time."""
    design = core.design
    field = core.kept.field
    if field is None:
        field = np.zeros((1, len(design.sites)))
    to_maps = design.site_map if core.model.field is None else design.visit_map
    columns = {
        "field: posterior mean": field.mean(axis=0),
        "field: posterior SD": field.std(axis=0),
    }
    result = to_maps(columns)
    for name, colours in zip(columns, ["field", "from zero"]):
        result[name].attrs["colours"] = colours
    return result


def replicated_variogram(core: BayesCore) -> xr.Dataset:
    """The response's semivariogram at one time, in the band of those of replicated maps."""
    design = core.design
    result = semivariogram(design, outcome_sums(design, design.y), of=design.response)
    result = result[["semivariance", "pairs"]].isel(lag=result["pairs"].values > 0)
    pairs = PairsWithin.at_one_time(design)
    step = -(-len(core.replicates) // VARIOGRAM_REPLICATES)
    replicates = core.replicates[::step].astype(float)
    curves = np.array([pairs.semivariance(outcome_sums(design, y)) for y in replicates])
    lower, upper = _band(curves[:, pairs.pairs.distinct > 0], core.level)
    return result.assign(lower=("lag", lower), upper=("lag", upper)).assign_attrs(level=core.level)


def calibration(core: BayesCore) -> xr.Dataset:
    """The observed and the replicated mean outcome, in bins of the population-average mean.

    The fitted local mean would not do: it has seen each outcome, and flatters it.
    """
    design = core.design
    mean = design.family.mean(core.eta())
    starts = np.arange(CALIBRATION_BINS) / CALIBRATION_BINS
    edges = np.unique(np.quantile(mean, starts, method="inverted_cdf"))
    which = np.searchsorted(edges, mean, side="right") - 1

    def per_trial(totals: np.ndarray) -> np.ndarray:
        return np.bincount(which, totals) / np.bincount(which, design.trials)

    lower, upper = _band(np.array([per_trial(y) for y in core.replicates]), core.level)
    columns = {
        "predicted": per_trial(design.trials * mean),
        "observed": per_trial(design.y),
        "lower": lower,
        "upper": upper,
    }
    attrs = {"level": core.level, "mean_name": design.family.words.mean}
    return xr.Dataset({name: ("bin", values) for name, values in columns.items()}, attrs=attrs)


def _band(draws: np.ndarray, level: float) -> np.ndarray:
    """The lower and the upper end of the central interval of each column."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
