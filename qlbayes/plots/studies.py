"""Plots of sensitivity analyses, simulation studies and cross-validation."""

import itertools
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from qlbayes.errors import DataError
from qlbayes.plots.layers import is_mappable, layers
from qlbayes.plots.maps import draw_map
from qlbayes.plots.style import (
    Look,
    Terms,
    Where,
    choose_terms,
    interval,
    method_looks,
    panels,
    series_looks,
    shared_legend,
    styled,
    with_units,
)

LEAST_P = 1e-12  # smaller p-values are drawn here, so that they leave room for the threshold
DODGE = 0.08  # the share of an axis over which lines are set apart, so that intervals show
MOST_TICKS = 9
SCORE_NAMES = {"brier": "Brier score"}


def _slices(data: xr.Dataset, dims: list[Any]) -> dict[str, xr.Dataset]:
    """Each combination along `dims`, under its label."""
    slices = {}
    for place in itertools.product(*(range(data.sizes[dim]) for dim in dims)):
        part = data.isel(dict(zip(dims, place)))
        slices[", ".join(_setting(dim, part[dim].item()) for dim in dims)] = part
    return slices


def _setting(option: str, value: Any) -> str:
    """Words such as "range 3"; a value that is a word, such as "matern", speaks for itself."""
    return value if isinstance(value, str) and value[:1].isalpha() else f"{option} {value}"


@dataclass(frozen=True)
class _Option:
    """The option of a sensitivity analysis that runs along the horizontal axis."""

    name: str
    values: np.ndarray
    numeric: bool
    units: str

    @classmethod
    def of(cls, result: xr.Dataset) -> "_Option":
        """The numeric option with most values, or failing that any with most."""
        dims = [str(dim) for dim in result["estimate"].dims if dim != "term"]
        if not dims:
            raise DataError("One setting has no curve to draw. Use .qb.summary(), or select less.")
        numeric = [d for d in dims if result[d].dtype.kind in "if" and np.isfinite(result[d]).all()]
        name = max(numeric or dims, key=lambda dim: result.sizes[dim])
        values = np.sort(result[name].values) if numeric else result[name].values
        units = result.attrs["range_units"] if numeric and name == "range" else ""
        return cls(name, values, bool(numeric), units)

    @property
    def logarithmic(self) -> bool:
        return self.numeric and self.name in ("range", "power")

    def positions(self, dodge: float = 0) -> np.ndarray:
        """Where each value is drawn, moved by a share `dodge` of the axis."""
        x = self.values if self.numeric else np.arange(len(self.values))
        return x * (x[-1] / x[0]) ** dodge if self.logarithmic else x + dodge * np.ptp(x)

    def label(self, ax: Any, most_ticks: int) -> None:
        ax.set_xlabel(with_units(self.name, self.units))
        ax.set_xscale("log" if self.logarithmic else "linear")
        words = [f"{v:g}" if self.numeric else str(v).replace("(", "\n(") for v in self.values]
        step = math.ceil(len(words) / most_ticks)
        ax.set_xticks(self.positions()[::step], words[::step])
        ax.xaxis.minorticks_off()


@styled
def plot_sensitivity(result: xr.Dataset, *, terms: Terms = None, ax: Where = None) -> Figure:
    """For each term, the estimate and the p-value along one option; the others make the lines."""
    if "term" not in result.dims:
        result = result.expand_dims("term")
    option = _Option.of(result)
    if option.numeric:
        result = result.sortby(option.name)
    others = [dim for dim in result["estimate"].dims if dim not in ("term", option.name)]
    chosen = choose_terms(result["term"].values, terms)
    terms_in_a_row = 1 if len(chosen) <= 2 else 2 if len(chosen) <= 6 else 3
    height = 3.2 if len(chosen) <= 2 else 2.9
    figure, axes = panels(2 * len(chosen), 4.4, height, columns=2 * terms_in_a_row, ax=ax)
    alpha = 1 - result.attrs["level"]
    for term, left, right in zip(chosen, axes[::2], axes[1::2]):
        lines = _slices(result.sel(term=term), others)
        for k, ((label, line), look) in enumerate(zip(lines.items(), series_looks(len(lines)))):
            x = option.positions(DODGE * ((k + 0.5) / len(lines) - 0.5))
            look = look | {"linestyle": "-" if option.numeric else "", "markersize": 5}
            left.vlines(x, line["lower"], line["upper"], color=look["color"], alpha=0.5)
            _draw_line(left, x, line["estimate"].values, line, look, label)
            p = np.maximum(line["p"].values, LEAST_P)
            _draw_line(right, option.positions(), p, line, look, label)
            _mark_tipping_point(right, float(line.get(f"tipping_{option.name}", np.nan)), alpha)
        left.axhline(0, color="0.5", linewidth=0.8)
        left.set_ylabel(f"marginal {result.attrs.get('scale', 'log odds')}")
        right.axhline(alpha, color="0.5", linestyle="--", linewidth=0.8)
        _plain_log_scale(right)
        right.set_ylabel("p-value" if result.attrs["fit"] == "ql" else "two-sided tail probability")
        for panel in (left, right):
            panel.set_title(textwrap.fill(term, 60 // terms_in_a_row))
            option.label(panel, MOST_TICKS // terms_in_a_row)
    if ax is None:
        key = (
            f"Does p cross {alpha:g}? A cross marks a tipping point; hollow points failed a check."
        )
        figure.suptitle(key, fontsize=10)
    if len(lines) > 1:
        shared_legend(figure, axes, inside=ax is not None)
    return figure


def _plain_log_scale(ax: Any) -> None:
    """A logarithmic vertical axis with a few labels, such as 0.02 and 0.05."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.minorticks_off()


def _draw_line(
    ax: Any, x: np.ndarray, y: np.ndarray, fits: xr.Dataset, look: Look, label: str
) -> None:
    """A line through some refits, hollow where one is in doubt."""
    ax.plot(x, y, label=label or None, **look)
    doubtful = ~(fits["checks_passed"] & fits.get("reliable", True)).values
    ax.plot(x[doubtful], y[doubtful], **look | {"linestyle": "", "markerfacecolor": "white"})


def _mark_tipping_point(ax: Any, value: float, alpha: float) -> None:
    if np.isfinite(value):
        ax.plot(value, alpha, "x", color="black", markersize=8, zorder=4)
        ax.annotate(f"{value:.3g}", (value, alpha), (-22, 7), textcoords="offset points")


@styled
def plot_study(result: xr.Dataset, *, ax: Where = None) -> Figure:
    """Rejection, coverage and bias by scenario, with two Monte Carlo errors on either side."""
    if "estimator" not in result.dims:
        result = result.expand_dims("estimator")
    methods = result["estimator"].values
    level = result.attrs["level"]
    scenarios = _slices(result, [dim for dim in result["bias"].dims if dim != "estimator"])
    rows = -np.arange(len(scenarios))
    height = 1.5 + len(scenarios) * (0.15 + 0.11 * len(methods))
    figure, axes = panels(3, 3.3, height, ax=ax)
    aims = {"rejection": 1 - level, "coverage": level, "bias": 0}
    scale = result.attrs.get("scale", "log odds")
    labels = {"rejection": "rejection rate", "coverage": "coverage", "bias": f"bias ({scale})"}
    for panel, (measure, aim) in zip(axes, aims.items()):
        for k, (method, look) in enumerate(zip(methods, method_looks(methods))):
            parts = [scenario.sel(estimator=method) for scenario in scenarios.values()]
            value = np.array([part[measure] for part in parts])
            error = 2 * np.array([part[f"{measure}_mcse"] for part in parts])
            y = rows - 0.7 * ((k + 0.5) / len(methods) - 0.5)
            ends = np.array([value - error, value + error])
            lower, upper = ends if measure == "bias" else np.clip(ends, 0, 1)
            interval(panel, y, value, lower, upper, label=method, **look)
        panel.axvline(aim, color="0.5", linestyle="--", linewidth=0.8)
        for row in rows[1:]:
            panel.axhline(row + 0.5, color="0.9", linewidth=0.8)
        panel.set_yticks(rows, list(scenarios) if panel is axes[0] else [""] * len(rows))
        panel.set_xlabel(labels[measure])
    shared_legend(figure, axes, inside=ax is not None)
    return figure


@styled
def plot_cross_validation(result: xr.Dataset, *, ax: Where = None) -> Figure:
    """Any map of the folds, and each score less the first method's, or the first formula's.

    All are scored on the same rows, so a paired difference is far better determined than either
    score. The scores themselves stand beside the names.
    """
    if "estimator" not in result.dims:
        result = result.expand_dims("estimator")
    scores = [str(name) for name in result.data_vars if f"{name}_difference" in result]
    several = result.sizes.get("formula", 1) > 1
    table = result[[name for name in result if str(name).startswith(tuple(scores))]]
    table = table.to_dataframe(dim_order=sorted(table.dims, key=str)).reset_index()
    methods = list(result["estimator"].values)
    looks = dict(zip(methods, method_looks(methods)))
    names = table["estimator"] + ": " + table["formula"] if several else table["estimator"]
    height = max(2.9, 0.9 + 0.4 * len(table))
    has_map = is_mappable(result[["fold"]])
    figure, axes = panels(has_map + len(scores), 4.3 if several else 3.8, height, ax=ax)
    if has_map:
        _draw_folds(axes[0], result)
    rows = -np.arange(len(table))
    for panel, score in zip(axes[-len(scores) :], scores):
        differences = table[f"{score}_difference"]
        errors = 2 * table[f"{score}_difference_se"]
        for row, gap, error, method in zip(rows, differences, errors, table["estimator"]):
            interval(panel, row, gap, gap - error, gap + error, **looks[method])
        panel.axvline(0, color="0.5", linewidth=0.8)
        labels = [f"{textwrap.fill(n, 30)}\n{value:.3g}" for n, value in zip(names, table[score])]
        panel.set_yticks(rows, labels)
        panel.set_ylim(rows[-1] - 0.6, 0.6)
        panel.locator_params(axis="x", nbins=4)
        reference = methods[0] if differences[0] == 0 else "the first method"
        reference = "the first formula" if several else reference
        panel.set_xlabel(f"paired difference from\n{reference}, ± 2 SE")
        panel.set_title(f"{SCORE_NAMES.get(score, score.replace('_', ' '))} (lower is better)")
    return figure


def _draw_folds(ax: Any, result: xr.Dataset) -> None:
    names = [str(k) for k in range(int(result["fold"].max()) + 1)]
    folds = result[["fold"]].assign(fold=result["fold"].assign_attrs(categories=names))
    maps = layers(folds)
    draw_map(ax, maps[0])
    if len(maps) > 1:
        ax.set_title(f"{ax.get_title()}\n(the first of {len(maps)} maps)")
