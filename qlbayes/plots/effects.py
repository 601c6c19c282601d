"""Effect curves: the average response against one covariate, over the data."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from qlbayes.plots.style import (
    Look,
    Where,
    method_looks,
    panels,
    series_looks,
    shared_legend,
    styled,
    with_units,
)

NAMES = {"ql": "QL", "bayes": "Bayes"}
LINES = {"ql": "-", "bayes": "--"}
MOST_TICKS = 30
TALL_BAND = 20  # times a typical count; a linear axis would flatten the curve into its foot
SPREAD = 0.5  # the share of the gap between a factor's levels over which its intervals are set


def as_drawn(effects: xr.Dataset) -> xr.Dataset:
    """The local average in place of the population's, if that is in doubt."""
    if "local_mean" not in effects:
        return effects
    local = {name: effects[f"local_{name}"] for name in ("mean", "lower", "upper")}
    return effects.assign(local).assign_attrs(average="local")


def averaged_over(effects: xr.Dataset) -> str:
    """Which average it is, in words."""
    if effects.attrs.get("average") != "local":
        return "population average"
    why = " (the population's level is barely determined)" * ("doubt" in effects.attrs)
    return f"local average, over this map{why}"


@styled
def plot_effects(effects: xr.Dataset, *, ax: Where = None) -> Figure:
    """One panel. Colours tell the fits apart, or with `by` its values, and then lines the fits."""
    effects = as_drawn(effects)
    along = effects.attrs["along"]
    by = effects.attrs.get("by")
    for dim in (along, by, "estimator"):  # the user may have selected one value
        if dim in effects.coords and dim not in effects.dims:
            effects = effects.expand_dims(dim)
    if "estimator" not in effects.dims:
        effects = effects.expand_dims(estimator=[effects.attrs["fit"]])
    fits = effects["estimator"].values.tolist()
    strata = effects[by].values.tolist() if by else [None]
    entries = len(fits) * len(strata)
    figure, (panel,) = panels(1, 4.8, 3.5 + 0.1 * entries, ax=ax)

    stratum_looks = series_looks(len(strata))
    offsets = SPREAD * ((np.arange(entries) + 0.5) / entries - 0.5).reshape(len(strata), -1)
    for row, stratum in enumerate(strata):
        curves = effects.isel({by: row}) if by else effects
        for fit, look, offset in zip(fits, method_looks(fits), offsets[row]):
            label = NAMES[fit]
            if by:
                look = look | {"color": stratum_looks[row]["color"]}
                label = f"{by} {_text(stratum)}" + (f", {label}" if len(fits) > 1 else "")
            curve = curves.sel(estimator=fit)
            if effects.attrs["discrete"]:
                _draw_levels(panel, curve, offset, look, label)
            else:
                line = LINES[fit] if len(fits) > 1 else "-"
                _draw_curve(panel, curve.sortby(along), look["color"], line, label)
    for row, stratum in enumerate(strata):
        colour = stratum_looks[row]["color"] if by else "0.25"
        _draw_data(panel, effects, stratum, offsets[row].mean(), colour, labelled=row == 0)
    _label_axes(panel, effects)
    shared_legend(figure, [panel], inside=ax is not None)
    return figure


@styled
def plot_totals(totals: xr.Dataset, *, ax: Where = None) -> Figure:
    """Each total with its interval: joined if they lie along a number or a date, such as years."""
    attrs = totals.attrs
    figure, (panel,) = panels(1, 4.8, 3.5, ax=ax)
    table = (totals if totals.dims else totals.expand_dims(rows=["all"])).to_dataframe()
    (look,) = method_looks([attrs["fit"]])
    x = table.index
    in_order = x.dtype.kind in "iufM"
    if not in_order:
        x = [", ".join(map(_text, key)) if isinstance(key, tuple) else _text(key) for key in x]
        panel.tick_params(axis="x", labelrotation=90 if sum(map(len, x)) > 45 else 0)
        panel.set_xlim(-0.6, len(x) - 0.4)
    elif x.dtype.kind != "M" and (x % 1 == 0).all():
        panel.locator_params(axis="x", integer=True)
    panel.vlines(x, table["lower"], table["upper"], color=look["color"], linewidth=1.6)
    panel.plot(x, table["mean"], linestyle="-" if in_order else "", linewidth=0.8, **look)
    if table["lower"].min() >= 0:
        panel.set_ylim(0, 1.05 * table["upper"].max())
    panel.set_xlabel(", ".join(table.index.names))
    panel.set_ylabel(f"total, {100 * attrs['level']:g}% interval")
    panel.set_title(textwrap.fill(f"{attrs['event']}: the sum of the local means", 50))
    return figure


def _draw_curve(ax: Any, curve: xr.Dataset, colour: Any, line: str, label: str) -> None:
    x = curve[curve.attrs["along"]]
    ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=0.18, linewidth=0)
    ax.plot(x, curve["mean"], line, color=colour, label=label)


def _draw_levels(ax: Any, curve: xr.Dataset, offset: float, look: Look, label: str) -> None:
    x = np.arange(curve["mean"].size) + offset
    ax.vlines(x, curve["lower"], curve["upper"], color=look["color"], linewidth=1.6)
    ax.plot(x, curve["mean"], linestyle="", markersize=5, label=label, **look)


def _draw_data(
    ax: Any, effects: xr.Dataset, stratum: Any, offset: float, colour: Any, *, labelled: bool
) -> None:
    """The raw means of one stratum as rings, and a rug of the covariate's values."""
    attrs = effects.attrs
    names = [name for name in ("at", "mean", "rows", "by") if f"observed_{name}" in attrs]
    observed = pd.DataFrame({name: np.atleast_1d(attrs[f"observed_{name}"]) for name in names})
    observed["size"] = 12 + 40 * observed["rows"] / observed["rows"].max()
    if stratum is not None:
        observed = observed[observed["by"] == str(stratum)]
    x = observed["at"]
    if attrs["discrete"]:
        levels = effects[attrs["along"]].values.tolist()
        x = x.map({str(level): k + offset for k, level in enumerate(levels)})
    label = "raw data" + ("" if attrs["discrete"] else ", in bins") if labelled else None
    ax.scatter(
        x, observed["mean"], observed["size"], facecolors="none", edgecolors=[colour], label=label
    )
    if labelled and "rug" in attrs:
        foot = ax.get_xaxis_transform()
        ax.vlines(attrs["rug"], 0, 0.025, transform=foot, color="0.3", linewidth=0.5, alpha=0.6)


def _label_axes(ax: Any, effects: xr.Dataset) -> None:
    attrs = effects.attrs
    values = effects[attrs["along"]]
    if attrs["discrete"]:
        names = [_text(level) for level in values.values.tolist()]
        crowded = sum(len(name) + 2 for name in names) > 55
        step = math.ceil(len(names) / MOST_TICKS)
        ax.set_xticks(range(0, len(names), step), names[::step], rotation=90 if crowded else 0)
        ax.set_xlim(-0.6, len(names) - 0.4)
    top = ax.get_ylim()[1]
    if attrs["mean_name"] == "probability":
        top = min(1.03, 1.1 * top)
    typical = float(effects["mean"].median())
    if attrs["mean_name"] == "expected count" and top > TALL_BAND * typical:
        linear_below = 10 ** np.floor(np.log10(typical))  # so that raw means of 0 still show
        ax.set_yscale("symlog", linthresh=linear_below, linscale=0.5)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylim(-0.2 * linear_below, top)
    elif attrs["mean_name"] in ("probability", "expected count"):
        ax.set_ylim(-0.04 * top, top)  # from zero, so that a small effect looks small
    ax.set_xlabel(with_units(attrs["along"], values.attrs.get("units")))
    ax.set_ylabel(f"{attrs['mean_name']}, {100 * attrs['level']:g}% interval")
    ax.set_title(textwrap.fill(f"{attrs['event']}: {averaged_over(effects)}", 50))


def _text(value: Any) -> str:
    return (
        f"{value:.4g}" if isinstance(value, float) and value % 1 else str(value).removesuffix(".0")
    )
