"""Plots of sensitivity analyses, simulation studies and cross-validation."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from qlbayes.plots.maps import draw_map, layers
from qlbayes.plots.style import interval, look, panels, styled, with_units


def _slices(data: xr.Dataset, dims: list[Any]) -> list[tuple[str, xr.Dataset]]:
    """Each combination along `dims`, with its label."""
    found = []
    for place in itertools.product(*(range(data.sizes[dim]) for dim in dims)):
        part = data.isel(dict(zip(dims, place)))
        values = [(dim, part[dim].item()) for dim in dims]
        words = [v if isinstance(v, str) and dim != "shape" else f"{dim} {v}" for dim, v in values]
        found.append((", ".join(words), part))
    return found


@styled
def plot_sensitivity(result: xr.Dataset) -> Figure:
    """For each term, the estimate and the p-value along one option; the others make the lines."""
    if "term" not in result.dims:
        result = result.expand_dims("term")
    dims = [dim for dim in result["estimate"].dims if dim != "term"]
    numeric = [d for d in dims if result[d].dtype.kind in "if" and np.isfinite(result[d]).all()]
    along = max(numeric or dims, key=lambda dim: result.sizes[dim])
    result = result.sortby(along) if numeric else result
    terms = [term for term in result["term"].values if term != "Intercept"] or ["Intercept"]
    figure, axes = panels(2 * len(terms), 4.4, 3.2, most=2)
    x, alpha = (
        result[along].values if numeric else np.arange(result.sizes[along]),
        1 - result.attrs["level"],
    )
    log = bool(numeric) and along in ("range", "power")
    for term, left, right in zip(terms, axes[::2], axes[1::2]):
        lines = _slices(result.sel(term=term), [dim for dim in dims if dim != along])
        for k, (label, part) in enumerate(lines):
            style, dodge = look(None, k), 0.08 * ((k + 0.5) / len(lines) - 0.5)
            at = x * (x[-1] / x[0]) ** dodge if log else x + dodge * np.ptp(x)
            line = {"linestyle": "-" if numeric else "", "markersize": 5, **style}
            left.vlines(at, part["lower"], part["upper"], color=style["color"], alpha=0.5)
            doubtful = ~(part["checks_passed"] & part.get("reliable", True)).values
            for ax, where, y in [
                (left, at, part["estimate"]),
                (right, x, np.maximum(part["p"], 1e-12)),
            ]:
                ax.plot(where, y, label=label or None, **line)
                ax.plot(
                    where[doubtful],
                    y[doubtful],
                    **line | {"linestyle": "", "markerfacecolor": "white"},
                )
            if np.isfinite(tip := float(part.get(f"tipping_{along}", np.nan))):
                right.plot(tip, alpha, "x", color="black", markersize=8, zorder=4)
                right.annotate(f"{tip:.3g}", (tip, alpha), (-22, 7), textcoords="offset points")
        left.axhline(0, color="0.5", linewidth=0.8)
        right.axhline(alpha, color="0.5", linestyle="--", linewidth=0.8)
        left.set(title=f"{term} (hollow: failed a check)", ylabel="marginal log odds")
        right.set(title=f"Does it cross {alpha:g}? (x: tipping point)", yscale="log")
        right.set_ylabel("p-value" if result.attrs["fit"] == "ql" else "two-sided tail probability")
        for ax in (left, right):
            ax.set_xlabel(
                with_units(
                    along, result.attrs["range_units"] if along == "range" and numeric else ""
                )
            )
            ax.set_xscale("log" if log else "linear")
            words = [
                f"{v:g}" if numeric else str(v).replace("(", "\n(") for v in result[along].values
            ]
            ax.set_xticks(x[:: len(x) // 9 + 1], words[:: len(x) // 9 + 1])
            ax.xaxis.minorticks_off()
    if len(lines) > 1:
        figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=min(len(lines), 3),
        )
    return figure


@styled
def plot_study(result: xr.Dataset) -> Figure:
    """Rejection, coverage and bias by scenario, with two Monte Carlo errors on either side."""
    if "estimator" not in result.dims:
        result = result.expand_dims("estimator")
    methods, level = result["estimator"].values, result.attrs["level"]
    rows = _slices(result, [dim for dim in result["bias"].dims if dim != "estimator"])
    figure, axes = panels(3, 3.3, 1.5 + len(rows) * (0.15 + 0.11 * len(methods)))
    measures = {"rejection": 1 - level, "coverage": level, "bias": 0}
    for ax, (measure, aim) in zip(axes, measures.items()):
        for k, method in enumerate(methods):
            value, error = (
                np.array([float(part[name].sel(estimator=method)) for _, part in rows])
                for name in (measure, f"{measure}_mcse")
            )
            y = -np.arange(len(rows)) - 0.7 * ((k + 0.5) / len(methods) - 0.5)
            interval(
                ax,
                y,
                value,
                value - 2 * error,
                value + 2 * error,
                label=method,
                **look(method, k + 3),
            )
        ax.axvline(aim, color="0.5", linestyle="--", linewidth=0.8)
        for k in range(1, len(rows)):
            ax.axhline(0.5 - k, color="0.9", linewidth=0.8)
        ax.set_yticks(-np.arange(len(rows)), [label if ax is axes[0] else "" for label, _ in rows])
        ax.set_xlabel(
            {"rejection": "rejection rate", "bias": "bias (log odds)"}.get(measure, measure)
        )
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(methods)
    )
    return figure


@styled
def plot_cross_validation(result: xr.Dataset) -> Figure:
    figure, axes = panels(3, 3.5, 2.9)
    title, folds = layers(result[["fold"]])[0]
    draw_map(axes[0], folds, title)
    methods = result["estimator"].values
    for ax, score, name in zip(axes[1:], ("brier", "log_score"), ("Brier score", "log score")):
        for k, method in enumerate(methods):
            value, error = float(result[score][k]), float(result[f"{score}_se"][k])
            interval(ax, -k, value, value - error, value + error, **look(method))
        ax.set_yticks(-np.arange(len(methods)), methods)
        ax.set(xlabel=f"{name} ± 1 SE (lower is better)", ylim=(0.4 - len(methods), 0.6))
    return figure
