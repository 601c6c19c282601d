"""The effect of a covariate against spatial scale, under maps of the covariate at those scales."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from qlbayes.plots.effects import LINES, NAMES
from qlbayes.plots.style import GREY, Where, method_looks, panels, styled, with_units

PARTS = {"map_fine": "fine", "map_middle": "middle", "map_broad": "broad"}
PIXELS = 240  # along the longer side of a map
LEAST_P = 0.001  # that is printed; a posterior's draws show none much smaller


@styled
def plot_scales(result: xr.Dataset, *, ax: Where = None) -> Figure:
    """The curve; and above it the maps, unless it is drawn on the user's own axes."""
    parts = [name for name in PARTS if name in result.attrs]
    if ax is not None or not parts:
        figure, (panel,) = panels(1, 5.2, 3.5, ax=ax)
    else:
        shape = np.ptp(result.attrs["map_y"]) / max(np.ptp(result.attrs["map_x"]), 1e-300)
        map_height = 0.3 + np.clip(4.5 / len(parts) * shape, 0.3, 1.45)  # inches, with its title
        mosaic: list[Any] = [parts, ["curve"] * len(parts)]
        figure, axes = plt.subplot_mosaic(
            mosaic,
            figsize=(5.2, 3.4 + map_height),
            height_ratios=[map_height - 0.3, 2.8],
            layout="constrained",
        )
        panel = axes["curve"]
        _draw_maps({name: axes[name] for name in parts}, result.attrs)
    _draw_curves(panel, result)
    return figure


def _draw_curves(ax: Any, result: xr.Dataset) -> None:
    attrs = result.attrs
    if "estimator" not in result.dims:
        result = result.expand_dims(
            estimator=[str(np.array(result.get("estimator", attrs["fit"])))]
        )
    fits = result["estimator"].values.tolist()
    scales = result["scale"].values
    dense = np.geomspace(scales[0], scales[-1], 100)
    ax.axhline(0, color="black", linewidth=0.7)
    for fit, look in zip(fits, method_looks(fits)):
        one = result.sel(estimator=fit)
        estimate, lower, upper = (
            CubicSpline(np.log(scales), one[name])(np.log(dense))
            for name in ("estimate", "lower", "upper")
        )
        p = float(one["p_same"])
        test = f"p < {LEAST_P:g}" if p < LEAST_P else f"p = {p:.2g}"
        line = LINES[fit] if len(fits) > 1 else "-"
        ax.fill_between(dense, lower, upper, color=look["color"], alpha=0.16, linewidth=0)
        label = f"{NAMES[fit]} (the same at all scales: {test})"
        ax.plot(dense, estimate, line, color=look["color"], linewidth=1.8, label=label)
    overall = float(result["overall"][0])
    label = f"{NAMES[fits[0]]}'s coefficient of {attrs['term']} in the fit"
    ax.axhline(overall, color=GREY, linestyle=":", linewidth=1.3, label=label)

    ax.set_xscale("log")
    ax.set_xlim(scales[0], scales[-1])
    multiples = (1, 2, 5) if scales[-1] > 10 * scales[0] else (1, 2, 3, 5, 7)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=multiples))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_xlabel(with_units("scale: the width of a patch", result["scale"].attrs.get("units")))
    ax.set_ylabel(
        f"effect of {attrs['term']} on {attrs['response']}\n"
        f"({attrs['link_scale']}, {100 * attrs['level']:g}% interval)"
    )
    ax.legend(fontsize=8)


def _draw_maps(axes: dict[str, Any], attrs: dict[str, Any]) -> None:
    """Each pixel has its nearest site's value, if that site is near enough to speak for it."""
    xy = np.column_stack([attrs["map_x"], attrs["map_y"]])
    tree = KDTree(xy)
    spacing = np.median(tree.query(xy, min(5, len(xy)))[0][:, -1])
    low, high = xy.min(axis=0) - spacing / 2, xy.max(axis=0) + spacing / 2
    pixel = (high - low).max() / PIXELS
    centres = np.meshgrid(*(np.arange(a + pixel / 2, b, pixel) for a, b in zip(low, high)))
    distance, nearest = tree.query(np.stack(centres, axis=-1))
    for name, ax in axes.items():
        image = np.ma.masked_where(distance > max(spacing, pixel), attrs[name][nearest])
        end = np.abs(attrs[name]).max()
        ax.imshow(image, cmap="BrBG", vmin=-end, vmax=end, origin="lower", interpolation="nearest")
        ax.set_title(f"{attrs['term']}: {PARTS[name]}", fontsize=9)
        ax.set_axis_off()
