"""Semivariograms and correlograms."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from qlbayes.plots.style import BLUE, RED, look, panels, styled, with_units


def draw_variogram(ax: Any, variogram: xr.Dataset) -> None:
    most = float(variogram["pairs"].max())
    directed = "direction" in variogram.dims
    for k in range(variogram.sizes.get("direction", 1)):
        part = variogram.isel(direction=k) if directed else variogram
        part = part.isel(lag=part["pairs"].values > 0)
        lag, style = part["distance" if directed else "lag"], look(None, k)
        name = f"{float(part['direction']):g}°" if directed else "observed"
        size = 8 + 35 * part["pairs"] / most
        points = style if directed else {"color": "black"}
        ax.scatter(lag, part["semivariance"], s=size, label=name, zorder=3, **points)
        if "fitted" in part:
            ax.plot(lag, part["fitted"], color=style["color"], label=None if k else "fitted")
        if "lower" in part:
            label = f"{variogram.attrs['level']:.0%} of replicated maps"
            ax.fill_between(
                lag, part["lower"], part["upper"], color=RED, alpha=0.25, lw=0, label=label
            )
    ax.set(
        xlabel=with_units("distance", variogram["lag"].attrs.get("units")), ylabel="semivariance"
    )
    ax.set_title(f"Semivariogram of {variogram.attrs['of']}")
    ax.set_xlim(left=0)
    ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
    ax.legend(loc="lower right", title="larger points have more pairs", title_fontsize=8)


@styled
def plot_variogram(variogram: xr.Dataset) -> Figure:
    figure, (ax,) = panels(1, 5.2, 3.4)
    draw_variogram(ax, variogram)
    return figure


@styled
def plot_correlogram(correlogram: xr.Dataset) -> Figure:
    figure, (ax,) = panels(1, 5.2, 3.4)
    lag = correlogram["lag"]
    size = 8 + 35 * correlogram["pairs"] / np.max(correlogram["pairs"])
    ax.scatter(lag, correlogram["empirical"], s=size, color="black", label="residuals", zorder=3)
    ax.plot(lag, correlogram["ql"], color=BLUE, label="QL")
    ax.plot(lag, correlogram["bayes"], color=RED, linestyle="--", label="Bayes, with its interval")
    ax.fill_between(
        lag, correlogram["bayes_lower"], correlogram["bayes_upper"], color=RED, alpha=0.15, lw=0
    )
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.set(
        xlabel=with_units("distance", lag.attrs.get("units")), ylabel="correlation of the outcomes"
    )
    ax.set_title("The correlation that each fit implies")
    ax.set_xlim(left=0)
    ax.legend()
    return figure
