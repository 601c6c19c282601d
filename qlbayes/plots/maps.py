"""Maps of values on a lattice, at scattered sites, in areas or along a transect."""

import textwrap
from collections import Counter
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qlbayes.errors import warn
from qlbayes.plots.colours import OUTLYING
from qlbayes.plots.layers import Layer, layers, refuse_unmappable
from qlbayes.plots.style import BLUE, Where, grid_columns, panels, styled

MOST_MAPS = 36  # of one variable: smaller maps than these cannot be read
MOST_LABELLED = 8  # outliers that are marked on a map; more would cover it
LABEL_ROOM = 0.1  # of the map's sides: about the size of a label


def draw_map(ax: Any, layer: Layer, *, key: bool = True) -> None:
    """Draw one layer, with a colour `key` beside it; a transect is drawn as a profile."""
    ax.set_title("\n".join(textwrap.fill(line, 38) for line in layer.title.split("\n")))
    if layer.transect_axis is not None:
        _draw_profile(ax, layer, layer.transect_axis)
        return
    image = _draw_cells(ax, layer)
    if layer.residuals:
        _mark_outliers(ax, layer.points, layer.values)
    # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
    latitude = layer.points[:, 1].mean() if layer.degrees and len(layer.points) else 0
    ax.set_aspect(1 / np.cos(np.radians(latitude)))
    long_numbers = np.abs(layer.points).max(initial=0) > 1e4
    for axis, label in zip((ax.xaxis, ax.yaxis), layer.axis_labels):
        axis.set_label_text(label)
        axis.set_major_locator(MaxNLocator(3 if long_numbers else "auto", steps=[1, 2, 5, 10]))
    if long_numbers:
        ax.tick_params(axis="x", labelrotation=30)
    if layer.outlines:
        ax.set_axis_off()  # the borders say where things are
    if key:
        _draw_key(ax, image, layer)


def _draw_cells(ax: Any, layer: Layer) -> Any:
    """Filled areas, an image of a lattice, or a dot at each site. Gives what a colour key needs."""
    scale = {"cmap": layer.colours.cmap, "norm": layer.colours.norm}
    if layer.outlines and layer.areas is not None:
        return layer.outlines.draw(ax, layer.areas, layer.values, **scale)
    grid = layer.lattice
    if grid is None:
        size = np.clip(5000 / max(len(layer.values), 1), 1, 22)
        outline = 0.2 if size > 8 else 0  # it would hide the colour of a small dot
        return ax.scatter(
            *layer.points.T, c=layer.values, s=size, edgecolors="0.4", linewidths=outline, **scale
        )
    cells = np.full(grid.shape, np.nan)
    cells[*grid.index.T] = layer.values
    low = grid.origin - grid.step / 2
    high = low + grid.step * grid.shape
    extent = (low[0], high[0], low[1], high[1])
    return ax.imshow(cells.T, origin="lower", extent=extent, interpolation="nearest", **scale)


def _draw_key(ax: Any, image: Any, layer: Layer) -> None:
    width, height = np.ptp(layer.points, axis=0) if len(layer.points) > 1 else (1, 1)
    thickness = 0.05 * np.clip(height / width, 0.3, 6)  # as a share of the map's width
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1 + thickness, 0, thickness, 1)))
    if layer.colours.ticks is not None:
        bar.set_ticks(layer.colours.ticks, labels=layer.colours.labels)
        bar.minorticks_off()


def _draw_profile(ax: Any, layer: Layer, axis: int) -> None:
    """The value against the position along a transect, over the span that colours would have."""
    order = np.argsort(layer.points[:, axis])
    position = layer.points[order, axis]
    values = layer.values[order]
    colours = layer.colours
    logarithmic = isinstance(colours.norm, LogNorm)
    joined = (colours.ticks is None or logarithmic) and not layer.residuals
    ax.plot(position, values, "o-" if joined else "o", color=BLUE, markersize=2.5, linewidth=0.8)
    low, high = colours.norm.vmin, colours.norm.vmax
    if logarithmic:
        ax.set_yscale("log")
    elif low is not None and high is not None and low < high:
        margin = 0.05 * (high - low)
        ax.set_ylim(low - margin, high + margin)
    if layer.residuals:
        _mark_outliers(ax, np.column_stack([position, values]), values)
    elif colours.ticks is not None:
        ax.set_yticks(colours.ticks, colours.labels)
    ax.set(xlabel=layer.axis_labels[axis], ylabel=layer.name)


def _mark_outliers(ax: Any, points: np.ndarray, residuals: np.ndarray) -> None:
    """Ring the largest outliers, and write the value of the largest in each cluster."""
    if not len(points):
        return
    largest = np.argsort(-np.abs(residuals))[:MOST_LABELLED]
    room = LABEL_ROOM * np.ptp(points, axis=0)
    labelled: list[int] = []
    for k in largest[np.abs(residuals[largest]) > OUTLYING]:
        ax.plot(*points[k], "o", markersize=9, color="black", fillstyle="none", clip_on=False)
        if (np.abs(points[labelled] - points[k]) < room).all(axis=1).any():
            continue
        labelled.append(k)
        ax.annotate(
            f"{residuals[k]:.1f}",
            points[k],
            (6, 5),
            textcoords="offset points",
            fontsize=8,
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        )


def panel_size(maps: list[Layer]) -> tuple[float, float]:
    """The width and height, in inches, of a panel that suits the shape of the study area."""
    if all(layer.transect_axis is not None for layer in maps):
        return 5.2, 2.2
    spans = [np.ptp(layer.points, axis=0) for layer in maps if len(layer.points)]
    width, height = np.max(spans, axis=0) if spans else (0, 0)
    shape = height / width if width and height else 1
    # A map of about 2.5 by 2.5 inches, or as large in area, with room for its labels and key.
    side = np.sqrt(np.clip(shape, 0.1, 5))
    return 1.7 + 2.4 / side, 0.9 + 2.4 * side


def readable(maps: list[Layer]) -> tuple[list[Layer], str]:
    """At most `MOST_MAPS` of each variable, and words for what is left out, if anything is."""
    seen: Counter[str] = Counter()
    kept = []
    for layer in maps:
        seen[layer.name] += 1
        if seen[layer.name] <= MOST_MAPS:
            kept.append(layer)
    if len(kept) == len(maps):
        return kept, ""
    note = f"Only the first {MOST_MAPS} of {max(seen.values())} maps are drawn."
    warn(f"{note} Select the others from the Dataset, with .sel or .where, and use .qb.plot().")
    return kept, note


@styled
def plot_layers(maps: list[Layer], heading: str = "", *, ax: Where = None) -> Figure:
    """A panel for each layer. Those of one variable share a key, at the end of each row."""
    maps, note = readable(maps)
    width, height = panel_size(maps)
    counts = Counter(layer.name for layer in maps)
    columns = grid_columns(len(maps), width, height)
    per_variable = max(counts.values())
    if len(counts) > 1 and min(counts.values()) == per_variable and 2 < per_variable <= 6:
        columns = per_variable  # a row for each variable
    figure, axes = panels(len(maps), width, height, columns=columns, ax=ax)
    for k, (panel, layer) in enumerate(zip(axes, maps)):
        last_of_variable = k + 1 == len(maps) or maps[k + 1].name != layer.name
        last_of_row = (k + 1) % columns == 0
        draw_map(panel, layer, key=last_of_variable or last_of_row or ax is not None)
        if columns > 4:
            panel.title.set_fontsize(8)
            panel.tick_params(labelsize=7)
    heading = f"{heading} {note}".strip()
    if heading and ax is None:
        figure.suptitle(textwrap.fill(heading, int(13 * figure.get_figwidth())), fontsize=10)
    return figure


def plot_maps(data: xr.Dataset, *, ax: Where = None) -> Figure:
    """A map of each variable, in each group and at each time."""
    return plot_layers(layers(data), ax=ax)


def plot_leading(data: xr.Dataset, heading: str = "", *, ax: Where = None) -> Figure:
    """The same for a mean and its companions, such as its SD. A single `ax` gets the mean alone."""
    if isinstance(ax, Axes):
        data = data[list(data.data_vars)[:1]]
    return plot_layers(layers(data), heading, ax=ax)


def plot_prediction(prediction: xr.Dataset, *, ax: Where = None) -> Figure:
    """Maps of the predicted mean, its SD, and any exceedance probability and field."""
    mean_name = _mean_name(prediction)
    of_mean = {"probability": "probability", "expected count": "counts"}.get(mean_name, "")
    of_sd = "counts" if of_mean == "counts" else "from zero"
    shown: dict[str, xr.DataArray] = {}
    for name in map(str, prediction.data_vars):
        if name == "sd":
            shown["its SD" if shown else "SD"] = prediction[name].assign_attrs(colours=of_sd)
        elif name == "exceedance":
            title = f"chance that the {mean_name} is above {prediction.attrs['exceeds']:g}"
            shown[title] = prediction[name].assign_attrs(colours="exceedance")
        elif name == "field":
            title = f"field ({prediction.attrs.get('scale', 'log odds')})"
            shown[title] = prediction[name].assign_attrs(colours="field")
        elif not shown and name not in ("lower", "upper", "field_sd"):
            shown[mean_name] = prediction[name].assign_attrs(colours=of_mean)
    heading = f"{prediction.attrs['event']}: {prediction.attrs['description']}."
    maps = xr.Dataset(shown or prediction.data_vars, attrs=prediction.attrs)
    return plot_leading(maps, heading, ax=ax)


def risk_maps(risks: xr.Dataset) -> xr.Dataset:
    """Relative risks and their exceedance probabilities, under their titles."""
    above = f"probability of a relative risk above {risks.attrs['exceeds']:g}"
    shown = {"relative_risk": ("relative risk", "ratio"), "exceedance": (above, "exceedance")}
    maps = {
        title: risks[name].assign_attrs(colours=colours)
        for name, (title, colours) in shown.items()
        if name in risks
    }
    return xr.Dataset(maps or risks.data_vars, attrs=risks.attrs)


def plot_risks(risks: xr.Dataset, *, ax: Where = None) -> Figure:
    """A disease map, beside the probability that the risk is raised."""
    heading = f"{risks.attrs['event']}, against the offset {risks.attrs['offset']}."
    return plot_leading(risk_maps(risks), heading, ax=ax)


def plot_prior_maps(maps: xr.Dataset, *, ax: Where = None) -> Figure:
    """The mean in each draw from the priors, on one scale."""
    refuse_unmappable(maps)  # before the draws are numbered, and could pass for an axis
    colours = {"probability": "0 to 1", "expected count": "logarithmic"}.get(_mean_name(maps), "")
    mean = next(iter(maps.data_vars.values())).assign_attrs(colours=colours)
    if "draw" in mean.dims:
        mean = mean.assign_coords(draw=np.arange(mean.sizes["draw"]) + 1)
    heading = f"The {_mean_name(maps)}, before seeing the outcomes."
    return plot_layers(layers(xr.Dataset({"prior": mean}, attrs=maps.attrs)), heading, ax=ax)


def _mean_name(data: xr.Dataset) -> str:
    """Such as "probability" or "expected count"."""
    return data.attrs.get("mean_name", "probability")
