"""Semivariograms and correlograms."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from qlbayes.plots.style import BLUE, RED, Look, Where, panels, series_looks, styled, with_units

SIZE = (4.8, 3.4)  # inches


def _dot_sizes(pairs: xr.DataArray, most: float) -> xr.DataArray:
    """Areas that grow with the number of pairs, and are never too small to see."""
    return 8 + 35 * pairs / most


def _curves(variogram: xr.Dataset) -> dict[str, xr.Dataset]:
    """The semivariogram of each direction, or of each kind of pair, under its name."""
    if "direction" in variogram.dims:
        return {
            f"{angle:g}°": variogram.sel(direction=angle) for angle in variogram.direction.values
        }
    if "semivariance_across_times" in variogram:
        suffix = "_across_times"
        names = {n: str(n).removesuffix(suffix) for n in variogram if str(n).endswith(suffix)}
        return {"same time": variogram, "different times": variogram[list(names)].rename(names)}
    return {"observed": variogram}


def draw_variogram(ax: Any, variogram: xr.Dataset) -> None:
    """The observed points, with any fitted curve and any band of replicated maps."""
    curves = _curves(variogram)
    most = max(float(curve["pairs"].max()) for curve in curves.values())
    looks: list[Look] = series_looks(len(curves)) if len(curves) > 1 else [{"color": "black"}]
    for k, (name, curve) in enumerate(curves.items()):
        curve = curve.isel(lag=curve["pairs"].values > 0)
        distance = curve["distance" if "distance" in curve else "lag"]
        colour = looks[k]["color"] if len(curves) > 1 else BLUE
        sizes = _dot_sizes(curve["pairs"], most)
        ax.scatter(distance, curve["semivariance"], s=sizes, label=name, zorder=3, **looks[k])
        if len(curves) > 1:  # joined, so that the eye can follow one among the others
            style = ":" if "fitted" in curve else "-"
            ax.plot(distance, curve["semivariance"], style, color=colour, linewidth=1)
        if "fitted" in curve:
            ax.plot(distance, curve["fitted"], color=colour, label=None if k else "fitted")
        if "lower" in curve:
            label = None if k else f"{variogram.attrs['level']:.0%} of replicated maps"
            shade = colour if len(curves) > 1 else RED
            band = curve["lower"], curve["upper"]
            ax.fill_between(distance, *band, color=shade, alpha=0.25, linewidth=0, label=label)
    ax.set_xlabel(with_units("distance", variogram["lag"].attrs.get("units")))
    ax.set_ylabel("semivariance")
    ax.set_title(f"Semivariogram of {variogram.attrs['of']}")
    ax.set_xlim(left=0)
    ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
    ax.legend(
        loc="lower right",
        ncols=1 + (len(curves) > 2),
        fontsize=8,
        title="larger points have more pairs",
        title_fontsize=8,
    )


@styled
def plot_variogram(variogram: xr.Dataset, *, ax: Where = None) -> Figure:
    """A semivariogram, in one panel."""
    figure, (panel,) = panels(1, *SIZE, ax=ax)
    draw_variogram(panel, variogram)
    return figure


@styled
def plot_correlogram(correlogram: xr.Dataset, *, ax: Where = None) -> Figure:
    """The correlation of the residuals by distance, and that which each fit implies."""
    figure, (panel,) = panels(1, *SIZE, ax=ax)
    lag = correlogram["lag"]
    sizes = _dot_sizes(correlogram["pairs"], float(correlogram["pairs"].max()))
    panel.scatter(lag, correlogram["empirical"], sizes, "black", label="residuals", zorder=3)
    panel.plot(lag, correlogram["ql"], color=BLUE, label="QL")
    panel.plot(lag, correlogram["bayes"], "--", color=RED, label="Bayes, with its interval")
    band = correlogram["bayes_lower"], correlogram["bayes_upper"]
    panel.fill_between(lag, *band, color=RED, alpha=0.15, linewidth=0)
    panel.axhline(0, color="0.7", linewidth=0.8)
    panel.set_xlabel(with_units("distance", lag.attrs.get("units")))
    panel.set_ylabel("correlation of the outcomes")
    panel.set_title("The correlation that each fit implies")
    panel.set_xlim(left=0)
    panel.legend()
    return figure
