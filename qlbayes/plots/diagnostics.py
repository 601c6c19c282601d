"""Diagnostics of a Bayesian fit."""

import math
import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from qlbayes.errors import DataError
from qlbayes.plots.style import (
    BLUE,
    GREY,
    RED,
    Terms,
    Where,
    choose_terms,
    grid_columns,
    panels,
    series_looks,
    shared_legend,
    styled,
)

PANEL = (3.8, 2.0)  # inches, for each parameter
OBSERVED_MEANS = {"probability": "share of events", "expected count": "mean count"}


def scalars(group: Any, names: list[str], terms: Terms = None) -> dict[str, xr.DataArray]:
    """The draws of each coefficient and of the other parameters in `names`, or just of `terms`."""
    beta = group["beta"]
    coefficients = {str(term): beta.sel(term=term, drop=True) for term in beta["term"].values}
    others = {name: group[name] for name in names if name != "beta"}
    everything = [*coefficients, *others]
    chosen = everything if terms is None else choose_terms(everything, terms)
    result = {f"beta[{term}]": draws for term, draws in coefficients.items() if term in chosen}
    return result | {name: draws for name, draws in others.items() if name in chosen}


@styled
def plot_traces(parameters: dict[str, xr.DataArray], *, ax: Where = None) -> Figure:
    """Each parameter's draws in order, with a colour for each chain."""
    figure, axes = panels(len(parameters), *PANEL, ax=ax)
    for panel, (name, draws) in zip(axes, parameters.items()):
        chains = draws.transpose("chain", "draw").values
        for chain, look in zip(chains, series_looks(len(chains))):
            panel.plot(chain, color=look["color"], linewidth=0.5, alpha=0.7)
        panel.set(title=textwrap.fill(name, 38), xlabel="draw")
    return figure


@styled
def plot_ranks(parameters: dict[str, xr.DataArray], *, ax: Where = None) -> Figure:
    """ArviZ's rank plot. Its test takes draws to be independent, so they are thinned until so."""
    import arviz_plots
    from arviz_stats.base import array_stats

    # Numbered, since ArviZ would take a / in a name for a path and a $ for mathematics.
    numbered = xr.Dataset({f"v{k}": draws for k, draws in enumerate(parameters.values())})
    if numbered.sizes["chain"] == 1:
        raise DataError(
            'A rank plot compares chains, and this fit has one. Draw plot("trace"), or fit again '
            "with chains=2 or more."
        )
    least_ess = np.nanmin([array_stats.ess(draws.values) for draws in parameters.values()])
    step = np.clip(np.ceil(numbered["v0"].size / least_ess), 1, numbered.sizes["draw"] // 10)
    thinned = numbered.isel(draw=slice(None, None, int(np.nan_to_num(step, nan=1))))
    columns = grid_columns(len(parameters), *PANEL)
    size = (PANEL[0] * columns, PANEL[1] * math.ceil(len(parameters) / columns))
    figure = _by_arviz(arviz_plots.plot_rank, {"posterior": thinned}, size, ax, col_wrap=columns)
    titles = dict(zip(numbered, parameters))
    for panel in figure.axes:
        panel.set_title(titles.get(panel.get_title(), panel.get_title()))
    return figure


@styled
def plot_energy(statistics: xr.Dataset, *, ax: Where = None) -> Figure:
    """ArviZ's energy plot, from the sampler's `statistics`."""
    import arviz_plots

    figure = _by_arviz(arviz_plots.plot_energy, {"sample_stats": statistics}, (7.5, 2.8), ax)
    figure.axes[0].set(xlabel="BFMI", title="")
    figure.axes[-1].set(xlabel="centred energy")
    return figure


def _by_arviz(
    plot: Any, groups: dict[str, xr.Dataset], size: tuple[float, float], ax: Where, **options: Any
) -> Figure:
    if ax is not None:
        raise DataError("ArviZ lays out the rank and energy plots itself. Leave out ax.")
    layout = {"figsize": size, "layout": "constrained"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about ArviZ's own use of xarray
        tree = xr.DataTree.from_dict(groups)
        drawn = plot(tree, backend="matplotlib", figure_kwargs=layout, **options)
    return drawn.viz["figure"].item()


@styled
def plot_priors(
    priors: dict[str, xr.DataArray], posteriors: dict[str, xr.DataArray], *, ax: Where = None
) -> Figure:
    """Histograms of each parameter's draws, before and after seeing the outcomes."""
    figure, axes = panels(len(posteriors), *PANEL, ax=ax)
    for panel, name in zip(axes, posteriors):
        prior = priors[name].values.ravel()
        posterior = posteriors[name].values.ravel()
        # A prior's long tail is left out, or it would squeeze the posterior into one bar.
        ends = [*np.quantile(prior, [0.01, 0.98]), *np.quantile(posterior, [0.002, 0.995])]
        for draws, label, colour in [(prior, "prior", GREY), (posterior, "posterior", RED)]:
            low, high = np.clip([draws.min(), draws.max()], min(ends), max(ends))
            counts, edges = np.histogram(draws, 30, (low, high))
            density = counts / len(draws) / np.diff(edges)
            panel.stairs(density, edges, fill=True, alpha=0.45, color=colour, label=label)
        panel.set(title=textwrap.fill(name, 38), xlabel="value", ylabel="density")
    axes[0].legend()
    return figure


@styled
def plot_pareto(loo: Any, *, ax: Where = None) -> Figure:
    """The Pareto k of each row, from ArviZ's result `loo`."""
    figure, (panel,) = panels(1, 5.2, 3.2, ax=ax)
    panel.scatter(np.arange(loo.pareto_k.size), loo.pareto_k, s=8, color=BLUE)
    panel.axhline(loo.good_k, color=RED, linestyle="--", label="unreliable above")
    panel.set(xlabel="row", ylabel="Pareto k")
    panel.set_title(f"PSIS-LOO: elpd {loo.elpd:.1f} (SE {loo.se:.1f})")
    panel.legend(loc="lower right")
    return figure


@styled
def plot_statistics(statistics: Mapping[str, Any], *, ax: Where = None) -> Figure:
    """Each statistic's `observed` value among its `replicated` ones; both may vary by draw."""
    figure, axes = panels(len(statistics), *PANEL, ax=ax)
    for panel, (name, statistic) in zip(axes, statistics.items()):
        # A few wild draws would squeeze the rest into one bar.
        ends = np.quantile([statistic.observed, statistic.replicated], [0.005, 0.99], axis=1)
        bins = np.histogram_bin_edges(ends, 25)
        panel.hist(statistic.replicated, bins, color=RED, alpha=0.4, label="replicated maps")
        if np.ptp(statistic.observed):
            panel.hist(statistic.observed, bins, histtype="step", color="black", label="observed")
        else:
            panel.axvline(statistic.observed[0], color="black", label="observed")
        panel.set(xlabel=name, ylabel="draws")
    shared_legend(figure, axes, inside=ax is not None)
    return figure


@styled
def plot_calibration(bins: xr.Dataset, *, ax: Where = None) -> Figure:
    """The observed mean in each bin of the predicted one, among those of replicated maps."""
    figure, (panel,) = panels(1, 4.2, 3.8, ax=ax)
    label = f"{bins.attrs['level']:.0%} of replicated maps"
    predicted = bins["predicted"]
    panel.vlines(predicted, bins["lower"], bins["upper"], color=RED, alpha=0.4, lw=5, label=label)
    panel.scatter(predicted, bins["observed"], color="black", zorder=3, label="observed")
    mean_name = bins.attrs.get("mean_name", "probability")
    values = bins.to_dataarray().values
    bottom = 0 if mean_name in OBSERVED_MEANS else values.min()  # a measurement has no zero
    top = bottom + 1.3 * (values.max() - bottom)  # with room for the legend
    if mean_name == "probability":
        top = min(top, 1.02)
    limits = (bottom - 0.02 * (top - bottom), top)
    panel.plot(limits, limits, color="0.7", linewidth=0.8)
    panel.set_xlabel(f"{mean_name} (population average)")
    panel.set_ylabel(OBSERVED_MEANS.get(mean_name, "observed mean"))
    panel.set(xlim=limits, ylim=limits, title="Calibration", aspect=1)
    panel.legend(loc="upper left")
    return figure
