"""Maps of values on a lattice or at scattered sites."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qlbayes.data.dataset import DEGREE_UNITS, find_coords
from qlbayes.data.lattice import find_lattice
from qlbayes.plots.style import panels, styled, with_units

MOST_GROUPS = 6


def layers(data: xr.Dataset) -> list[tuple[str, xr.DataArray]]:
    """Each variable's map in each group, with its title."""
    if (groups := data.attrs.get("groups")) is None:
        return [(str(name), values) for name, values in data.items()]
    labels = list(dict.fromkeys(label for label in data[groups].values.ravel() if label == label))
    note = f" (of {len(labels)})" if len(labels) > MOST_GROUPS else ""
    return [
        (f"{name}, {groups} {label}{note}", _part(values, data[groups] == label))
        for name, values in data.items()
        for label in labels[:MOST_GROUPS]
    ]


def _part(values: xr.DataArray, which: xr.DataArray) -> xr.DataArray:
    """One group's values, with the extremes of all groups, so that they share their colours."""
    return values.where(which).assign_attrs(ends=(float(values.min()), float(values.max())))


def draw_map(ax: Any, layer: xr.DataArray, title: str, signed: bool = False, **scale: Any) -> None:
    names = find_coords(xr.Dataset(coords=layer.coords), None)
    axes = [
        layer[name].broadcast_like(layer).transpose(*layer.dims).values.ravel() for name in names
    ]
    values = layer.values.ravel()
    shown = np.isfinite(values)
    points = np.column_stack([*axes, np.zeros(len(values))][:2]).astype(float)[shown]
    values, ticks = values[shown], None
    ends = layer.attrs.get("ends") or ((values.min(), values.max()) if len(values) else (0, 1))
    scale = {"cmap": "viridis", "vmin": ends[0], "vmax": ends[1], **scale}
    if np.isin(values, (0, 1)).all() and np.isin(ends, (0, 1)).all():
        two = ListedColormap(colormaps["viridis"]([0.15, 0.9]))
        scale, ticks = {"cmap": two, "vmin": -0.5, "vmax": 1.5}, [0, 1]
    elif signed and ends[0] < 0:
        scale = {"cmap": "RdBu_r", "vmin": -np.abs(ends).max(), "vmax": np.abs(ends).max()}
    if len(values) > 1 and (grid := find_lattice(points)) is not None:
        cells = np.full(grid.shape, np.nan)
        cells[*grid.index.T] = values
        low, high = (
            grid.origin - grid.step / 2,
            grid.origin + grid.step * np.subtract(grid.shape, 0.5),
        )
        extent = (low[0], high[0], low[1], high[1])
        image = ax.imshow(cells.T, origin="lower", extent=extent, interpolation="nearest", **scale)
    else:
        size = np.clip(5000 / max(len(values), 1), 1, 22)
        image = ax.scatter(
            *points.T, c=values, s=size, edgecolors="0.4", linewidths=0.2 * (size > 8), **scale
        )
    degrees = layer[names[0]].attrs.get("units") == DEGREE_UNITS[0]
    if len(values) and np.ptp(points, axis=0).all():
        ax.set_aspect(1 / np.cos(np.radians(points[:, 1].mean())) if degrees else 1)
    else:
        ax.set_aspect("auto")
    for axis, name in zip((ax.xaxis, ax.yaxis), names):
        axis.set_label_text(with_units(name, layer[name].attrs.get("units")))
        axis.set_major_locator(
            MaxNLocator(3 if np.abs(points).max(initial=0) > 1e4 else 5, steps=[1, 2, 5, 10])
        )
    ax.set_title(title)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), ticks=ticks)


def _map_panels(count: int, data: xr.Dataset) -> tuple[Figure, list[Any]]:
    sides = [float(np.ptp(data[name].values)) for name in find_coords(data, None)]
    ratio = np.clip(sides[1] / sides[0], 0.3, 1.6) if len(sides) == 2 and all(sides) else 0.4
    return panels(count, 3.7, 0.8 + 2.5 * ratio)


@styled
def plot_maps(data: xr.Dataset, signed: bool = False, **scale: Any) -> Figure:
    """A map of each variable. With `signed`, those that cross zero get a diverging scale."""
    found = layers(data)
    figure, axes = _map_panels(len(found), data)
    for ax, (title, layer) in zip(axes, found):
        draw_map(ax, layer, title, signed, **scale)
    return figure


@styled
def plot_prediction(prediction: xr.Dataset) -> Figure:
    titles = {"probability": "probability", "sd": "its SD", "field": "field (log odds)"}
    titles = {name: title for name, title in titles.items() if name in prediction.data_vars}
    figure = plot_maps(prediction[list(titles)].rename(titles), signed=True)
    figure.suptitle(f"{prediction.attrs['event']}: {prediction.attrs['description']}", fontsize=10)
    return figure


def plot_prior_maps(maps: xr.Dataset) -> Figure:
    draws = {
        f"prior draw {k + 1}": maps["probability"].isel(draw=k) for k in range(maps.sizes["draw"])
    }
    figure = plot_maps(xr.Dataset(draws, attrs=maps.attrs), vmin=0, vmax=1)
    figure.suptitle("Probability of the event, before seeing the outcomes", fontsize=10)
    return figure
