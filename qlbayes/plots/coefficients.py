"""Coefficients: forest plots, and the Wald density over the posterior."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from qlbayes.plots.layers import layers
from qlbayes.plots.maps import draw_map, readable
from qlbayes.plots.style import (
    BLUE,
    RED,
    Terms,
    Where,
    choose_terms,
    interval,
    method_looks,
    panels,
    shared_legend,
    styled,
)
from qlbayes.plots.variograms import draw_variogram


@dataclass(frozen=True)
class Estimates:
    """What a forest plot shows."""

    tables: dict[str, pd.DataFrame]  # by method: estimate or mean, lower and upper, by term
    level: float
    scale: str  # such as "log odds"

    def chosen(self, terms: Terms) -> list[str]:
        """The coefficients that `terms` stands for."""
        return choose_terms(next(iter(self.tables.values())).index, terms)


def draw_forest(ax: Any, estimates: Estimates, term: str, spacing: float = 1) -> None:
    """Each method's interval, `spacing` apart below zero. Terms differ in units, so one a panel."""
    methods = list(estimates.tables)
    heights = -spacing * np.arange(1, len(methods) + 1)
    for method, height, look in zip(methods, heights, method_looks(methods)):
        row = estimates.tables[method].loc[term]
        middle = row["estimate"] if "estimate" in row else row["mean"]
        interval(ax, height, middle, row["lower"], row["upper"], **look)
    ax.set_yticks(heights, methods)
    ax.set_ylim(heights[-1] - 0.6 * spacing, -0.4 * spacing)
    _label(ax, term, f"{estimates.scale}, {100 * estimates.level:g}% interval")


def draw_densities(ax: Any, wald: pd.Series, draws: np.ndarray) -> float:
    """The t density behind one Wald test, over a histogram of draws. Gives the greatest height."""
    low, high = np.quantile(draws, [0.001, 0.999])
    edges = np.linspace(low, high, 36)
    posterior = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
    ax.stairs(posterior, edges, fill=True, color=RED, alpha=0.4, label="marginal posterior")
    reach = 3.5 * wald["se"]
    x = np.linspace(min(low, wald["estimate"] - reach), max(high, wald["estimate"] + reach), 300)
    density = stats.t.pdf(x, wald["df"], wald["estimate"], wald["se"])
    ax.plot(x, density, color=BLUE, label="Wald (QL)")
    return float(max(posterior.max(), density.max()))


def _label(ax: Any, term: str, xlabel: str) -> None:
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.locator_params(axis="x", nbins=4)
    ax.set(title=textwrap.fill(term, 34), xlabel=xlabel)


def _name_methods_once_a_row(axes: list[Any]) -> None:
    for ax in axes[1:]:
        ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())


@styled
def plot_forest(estimates: Estimates, *, terms: Terms = None, ax: Where = None) -> Figure:
    """A forest plot of each term."""
    chosen = estimates.chosen(terms)
    width = 4.4 if len(chosen) == 1 else 3.5
    figure, axes = panels(len(chosen), width, 1 + 0.25 * len(estimates.tables), ax=ax)
    for panel, term in zip(axes, chosen):
        draw_forest(panel, estimates, term)
    if ax is None:
        _name_methods_once_a_row(axes)
    return figure


@styled
def plot_contrast(
    estimates: Estimates,
    draws: pd.DataFrame,
    *,
    forest: bool,
    terms: Terms = None,
    ax: Where = None,
) -> Figure:
    """For each term, QL's Wald density over the posterior `draws`, with a `forest` plot beneath."""
    chosen = estimates.chosen(terms)
    width, height = (4.6, 3.3) if len(chosen) == 1 else (3.7, 2.6)
    figure, axes = panels(len(chosen), width, height, ax=ax)
    for panel, term in zip(axes, chosen):
        peak = draw_densities(panel, estimates.tables["QL"].loc[term], draws[term].to_numpy())
        if forest:
            draw_forest(panel, estimates, term, spacing=peak / 5)
            panel.set_ylim(top=1.05 * peak)
        else:
            _label(panel, term, f"marginal {estimates.scale}")
            panel.set_ylabel("density")
    if forest and ax is None:
        _name_methods_once_a_row(axes)
    shared_legend(figure, axes, inside=ax is not None)
    return figure


@styled
def plot_fit(
    observed: xr.Dataset | None,
    variogram: xr.Dataset | None,
    estimates: Estimates,
    *,
    terms: Terms = None,
    ax: Where = None,
) -> Figure:
    """A fit at a glance: any maps of the response and semivariogram, and each term's forest."""
    chosen = estimates.chosen(terms)
    maps, note = readable([] if observed is None else layers(observed))
    count = len(maps) + (variogram is not None) + len(chosen)
    figure, axes = panels(count, 3.7, 3.0 if count <= 6 else 2.4, ax=ax)
    for panel, layer in zip(axes, maps):
        draw_map(panel, layer, key=layer is maps[-1])
    if variogram is not None:
        draw_variogram(axes[len(maps)], variogram)
    forests = axes[count - len(chosen) :]
    for panel, term in zip(forests, chosen):
        draw_forest(panel, estimates, term)
    if ax is None:
        _name_methods_once_a_row(forests)
        if note:
            figure.suptitle(note, fontsize=10)
    return figure
