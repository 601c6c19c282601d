"""Panels of quantile residuals. A `curve` has the columns x, observed, lower and upper."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from qlbayes.plots.layers import Layer
from qlbayes.plots.maps import draw_map
from qlbayes.plots.style import BLUE, GREY, RED, Where, panels, styled

Panel: TypeAlias = Callable[[Any], None]  # draws on one axes
MOST_POINTS = 3000  # of the rows behind a curve; more are only a darker cloud
MOST_NAMED_LEVELS = 16
WIDE_RATIO = 30  # positive values that span more than this factor get a logarithmic axis


@styled
def plot_panels(drawn: list[Panel], level: float, *, ax: Where = None) -> Figure:
    """Some of the panels below."""
    size = (4.6, 3.7) if len(drawn) == 1 else (3.5, 2.9)
    columns = {4: 2, 7: 4, 8: 4}.get(len(drawn))
    figure, axes = panels(len(drawn), *size, columns=columns, ax=ax)
    for draw, panel in zip(drawn, axes):
        draw(panel)
    if ax is None:
        key = f"Under the model, {100 * level:g}% of curves lie wholly within their band."
        figure.supxlabel(key, fontsize=8, color=GREY)
    return figure


def quantiles(curve: pd.DataFrame, p: float, z: np.ndarray) -> Panel:
    def draw(ax: Any) -> None:
        expected = special.ndtri((np.arange(1, len(z) + 1) - 0.375) / (len(z) + 0.25))
        _draw_rows(ax, expected, np.sort(z), color=BLUE, alpha=1)
        _draw_envelope(ax, curve["x"], curve, line="")
        ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
        ax.set(xlabel="standard normal quantile", ylabel="residual")
        ax.set_title(f"Quantile-quantile (p = {p:.2g})")

    return draw


def trend(curve: pd.DataFrame, p: float, column: pd.Series, z: np.ndarray) -> Panel:
    def draw(ax: Any) -> None:
        known = column.notna().to_numpy()
        if curve["x"].dtype.kind == "f":
            values = column[known].to_numpy(float)
            _draw_rows(ax, values, z[known])
            _draw_envelope(ax, curve["x"], curve)
            if values.max() > WIDE_RATIO * values.min() > 0 and values.mean() > 1.5 * np.median(
                values
            ):
                ax.set_xscale("log")
        else:
            codes = pd.factorize(column[known], sort=True)[0]
            spread = np.random.default_rng(0).uniform(-0.25, 0.25, len(codes))
            _draw_rows(ax, codes + spread, z[known])
            places = np.arange(len(curve))
            _draw_envelope(ax, places, curve, line="o", joined=False)
            step = -(-len(curve) // MOST_NAMED_LEVELS)
            ax.set_xticks(places[::step], curve["x"][::step], rotation=90 * (len(curve) > 5))
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.set(xlabel=column.name, ylabel="residual", title=f"Mean residual (p = {p:.2g})")

    return draw


def correlogram(curve: pd.DataFrame, p: float, lag: str) -> Panel:
    def draw(ax: Any) -> None:
        _draw_envelope(ax, curve["x"], curve, line="o-")
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.locator_params(axis="x", nbins=5)
        ax.set(xlabel=lag, ylabel="Moran's I of the residuals", title=f"Correlogram (p = {p:.2g})")

    return draw


def calibration(curve: pd.DataFrame) -> Panel:
    def draw(ax: Any) -> None:
        _draw_envelope(ax, curve["x"], curve, line=".-")
        ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
        top = min(1, 1.1 * curve[["x", "observed", "upper"]].max(axis=None))
        ax.set(xlim=(0, top), ylim=(0, top), title="Calibration")
        ax.set(xlabel="probability, predicted without the row", ylabel="share of events")

    return draw


def on_map(layer: Layer) -> Panel:
    return partial(draw_map, layer=layer)


def _draw_rows(
    ax: Any, x: np.ndarray, z: np.ndarray, color: str = GREY, alpha: float = 0.35
) -> None:
    """An even sample of the rows, and every outlier."""
    shown = (np.arange(len(z)) % -(-len(z) // MOST_POINTS) == 0) | (np.abs(z) > 3)
    ax.scatter(x[shown], z[shown], s=7, color=color, alpha=alpha, linewidths=0)


def _draw_envelope(
    ax: Any, x: Any, curve: pd.DataFrame, line: str = "-", joined: bool = True
) -> None:
    """The band and the observed curve, which is marked where it leaves the band."""
    band = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
    if joined:
        ax.fill_between(x, curve["lower"], curve["upper"], **band)
    else:
        ax.bar(x, curve["upper"] - curve["lower"], 0.7, curve["lower"], **band)
    if line:
        ax.plot(x, curve["observed"], line, color=BLUE, markersize=4)
    outside = ~curve["observed"].between(curve["lower"], curve["upper"]).to_numpy()
    ax.plot(np.asarray(x)[outside], curve["observed"][outside], "o", color=RED, markersize=4)
