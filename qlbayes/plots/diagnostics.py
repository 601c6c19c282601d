"""Diagnostics of a Bayesian fit."""

import warnings
from typing import Any

import arviz_plots
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from matplotlib.figure import Figure

from qlbayes.plots.style import BLUE, GREY, RED, panels, styled


def _scalars(group: Any, names: list[str]) -> dict[str, xr.DataArray]:
    """Each term and each parameter of the field, under a name of its own."""
    beta = group["beta"]
    found = {f"beta[{term}]": beta.sel(term=term, drop=True) for term in beta["term"].values}
    return found | {name: group[name] for name in names if name != "beta"}


@styled
def plot_chains(idata: xr.DataTree, kind: str, names: list[str]) -> Figure:
    """ArviZ's trace, rank and energy plots."""
    scalars = _scalars(idata["posterior"], names)
    # Numbered, since ArviZ would take a / in a name for a path and a $ for mathematics.
    numbered = xr.Dataset({f"v{k}": values for k, values in enumerate(scalars.values())})
    if kind == "rank":  # its test takes draws to be independent, so thin them until they are
        least = np.nanmin([array_stats.ess(values.values) for values in scalars.values()])
        step = np.clip(np.ceil(numbered["v0"].size / least), 1, numbered.sizes["draw"] // 10)
        numbered = numbered.isel(draw=slice(None, None, int(np.nan_to_num(step, nan=1))))
    tree = xr.DataTree.from_dict(
        {"posterior": numbered, "sample_stats": idata["sample_stats"].to_dataset()}
    )
    options: dict[str, Any] = {"backend": "matplotlib"}
    size = (7.5, 2.8)
    if kind == "energy":
        plot = arviz_plots.plot_energy
    else:
        plot = arviz_plots.plot_trace if kind == "trace" else arviz_plots.plot_rank
        options["col_wrap"] = columns = min(len(scalars), 2 if len(scalars) <= 4 else 3)
        size = (4 * columns, 2.1 * -(-len(scalars) // columns))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about ArviZ's own use of xarray
        drawn = plot(tree, figure_kwargs={"figsize": size, "layout": "constrained"}, **options)
    figure = drawn.viz["figure"].item()
    titles = dict(zip(numbered, scalars))
    for ax in figure.axes:
        ax.set_title(titles.get(ax.get_title(), ax.get_title()))
    if kind == "energy":
        figure.axes[0].set(xlabel="BFMI", title="")
        figure.axes[-1].set(xlabel="centred energy")
    return figure


@styled
def plot_priors(idata: xr.DataTree, names: list[str]) -> Figure:
    before, after = (_scalars(idata[group], names) for group in ("prior", "posterior"))
    figure, axes = panels(len(after), 3.6, 2.3)
    for ax, name in zip(axes, after):
        prior, posterior = before[name].values.ravel(), after[name].values.ravel()
        ends = [*np.quantile(prior, [0.01, 0.98]), *np.quantile(posterior, [0.002, 0.995])]
        for values, label, colour in [(prior, "prior", GREY), (posterior, "posterior", RED)]:
            low, high = np.clip(np.quantile(values, [0, 1]), min(ends), max(ends))
            counts, edges = np.histogram(values, 30, (low, high))
            density = counts / len(values) / np.diff(edges)
            ax.stairs(density, edges, fill=True, alpha=0.45, color=colour, label=label)
        ax.set(xlabel=name, ylabel="density")
    axes[0].legend()
    return figure


@styled
def plot_pareto(loo: Any) -> Figure:
    figure, (ax,) = panels(1, 5.2, 3.2)
    ax.scatter(loo.pareto_k["obs"], loo.pareto_k, s=8, color=BLUE)
    ax.axhline(loo.good_k, color=RED, linestyle="--", label="unreliable above")
    ax.set(
        xlabel="row", ylabel="Pareto k", title=f"PSIS-LOO: elpd {loo.elpd:.1f} (SE {loo.se:.1f})"
    )
    ax.legend(loc="lower right")
    return figure


@styled
def plot_calibration(bins: xr.Dataset) -> Figure:
    figure, (ax,) = panels(1, 4.2, 3.8)
    label = f"{bins.attrs['level']:.0%} of replicated maps"
    ax.vlines(
        bins["predicted"], bins["lower"], bins["upper"], color=RED, alpha=0.4, lw=5, label=label
    )
    ax.scatter(bins["predicted"], bins["observed"], color="black", zorder=3, label="observed")
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=0.8)
    top = min(1.02, 1.3 * float(bins.to_dataarray().max()))
    ax.set(xlabel="predicted probability (population average)", ylabel="share of events")
    ax.set(xlim=(-0.02, top), ylim=(-0.02, top), title="Calibration", aspect=1)
    ax.legend(loc="upper left")
    return figure
