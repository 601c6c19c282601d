"""Coefficients: forest plots, and the Wald density over the posterior."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from qlbayes.plots.maps import draw_map, layers
from qlbayes.plots.style import BLUE, RED, interval, look, panels, styled
from qlbayes.plots.variograms import draw_variogram

Tables = dict[str, pd.DataFrame]  # by method: estimate or mean, lower and upper, by term


def shown_terms(table: pd.DataFrame) -> list[str]:
    """The intercept is drawn only when it is alone."""
    return [term for term in table.index if term != "Intercept"] or ["Intercept"]


def draw_forest(ax: Any, tables: Tables, term: str, level: float) -> None:
    """One term to an axis, since terms have different units."""
    for k, (method, table) in enumerate(tables.items()):
        row = table.loc[term]
        interval(
            ax, -k, row.get("estimate", row.get("mean")), row["lower"], row["upper"], **look(method)
        )
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(-np.arange(len(tables)), list(tables))
    ax.locator_params(axis="x", nbins=5)
    ax.set(title=term, xlabel=f"log odds, {100 * level:g}% interval", ylim=(0.4 - len(tables), 0.6))


def draw_densities(ax: Any, wald: pd.Series, draws: np.ndarray) -> None:
    low, high = np.quantile(draws, [0.001, 0.999])
    centre, se = wald["estimate"], wald["se"]
    x = np.linspace(min(low, centre - 3.5 * se), max(high, centre + 3.5 * se), 300)
    ax.hist(
        draws,
        np.linspace(low, high, 36),
        density=True,
        color=RED,
        alpha=0.4,
        label="marginal\nposterior",
    )
    ax.plot(x, stats.t.pdf(x, min(wald["df"], 1e9), centre, se), color=BLUE, label="Wald\n(QL)")
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.locator_params(axis="x", nbins=5)
    ax.set(title=str(wald.name), xlabel="marginal log odds", ylabel="density")
    ax.legend(handlelength=1)


@styled
def plot_fit(observed: xr.Dataset, variogram: xr.Dataset, tables: Tables, level: float) -> Figure:
    maps, terms = layers(observed), shown_terms(next(iter(tables.values())))
    figure, axes = panels(len(maps) + 1 + len(terms))
    for ax, (title, layer) in zip(axes, maps):
        draw_map(ax, layer, title)
    draw_variogram(axes[len(maps)], variogram)
    for ax, term in zip(axes[len(maps) + 1 :], terms):
        draw_forest(ax, tables, term, level)
    return figure


@styled
def plot_contrast(
    tables: Tables, draws: np.ndarray, level: float, parts: tuple[str, ...]
) -> Figure:
    """For each term, the "forest", the "density", or both side by side."""
    wald = tables["QL"]
    cells = [(term, part) for term in shown_terms(wald) for part in parts]
    figure, axes = panels(len(cells), 4.4, 2.6, most=2)
    for ax, (term, part) in zip(axes, cells):
        if part == "forest":
            draw_forest(ax, tables, term, level)
        else:
            draw_densities(ax, wald.loc[term], draws[:, wald.index.get_loc(term)])
    return figure
