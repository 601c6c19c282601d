"""Tables of contrasts and of models, as intervals."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qlbayes.errors import DataError
from qlbayes.plots.style import BLUE, Where, interval, method_looks, panels, shared_legend, styled

MOST_ROWS = 200  # in one panel: all pairs of 20 levels, in a figure three pages long
CLOSE = 10  # in elpd
ADJUSTED = {"simultaneous": "simultaneous ", "holm": "Bonferroni ", None: ""}


@styled
def plot_contrasts(table: pd.DataFrame, *, ax: Where = None) -> Figure:
    """Each contrast's interval, from one fit or both, with a panel for each value of any `by`."""
    about = table.attrs
    parts = {about["factor"]: table}
    if table.index.nlevels > 1:
        by = table.index.names[0]
        groups = table.groupby(level=0, sort=False)
        parts = {f"{about['factor']}, at {by} = {value}": part for value, part in groups}
    count = max(len(part) for part in parts.values())
    if count > MOST_ROWS:
        raise DataError(
            f"{count:,} contrasts are too many to draw. Compare each level with one, by against=, "
            f"or choose rows of the table first."
        )
    columns = {"QL" if about["fit"] == "ql" else "Bayes": ["estimate", "lower", "upper"]}
    if about["fit"] == "both":
        columns = {"QL": ["ql_estimate", "ql_lower", "ql_upper"]}
        columns["Bayes"] = ["bayes_mean", "bayes_lower", "bayes_upper"]
    height = 1.4 + count * (0.08 + 0.09 * len(columns))
    figure, axes = panels(len(parts), 5 if len(parts) == 1 else 4, height, ax=ax)
    intervals = f"{ADJUSTED[about['adjust']] * (count > 1)}{100 * about['level']:g}% intervals"
    for panel, (title, part) in zip(axes, parts.items()):
        rows = _name_rows(panel, part.index.get_level_values(-1))
        for k, (fit, look) in enumerate(zip(columns, method_looks(columns))):
            dodge = 0.32 * ((len(columns) - 1) / 2 - k)
            interval(panel, rows + dodge, *part[columns[fit]].to_numpy().T, label=fit, **look)
        panel.set(title=title, xlabel=f"difference in {about['scale']}\n({intervals})")
    if len(columns) > 1:
        shared_legend(figure, axes, inside=ax is not None)
    return figure


@styled
def plot_models(table: pd.DataFrame, *, ax: Where = None) -> Figure:
    """Each model's leave-one-out score less the best model's."""
    figure, (panel,) = panels(1, 5.5, 1.2 + 0.35 * len(table), ax=ax)
    rows = _name_rows(panel, table.index)
    gap, error = table["difference"], 2 * table["se"]
    interval(panel, rows, gap, gap - error, gap + error, color=BLUE, marker="o")
    if (gap - error).min() < -4 * CLOSE:  # a hopeless model must not squeeze the close ones
        panel.set_xscale("symlog", linthresh=CLOSE, linscale=1.5)
        panel.xaxis.set_major_formatter("{x:g}")
    panel.set_title("Leave-one-out prediction (higher is better)")
    panel.set_xlabel("elpd less the best model's, ± 2 SE")
    return figure


def _name_rows(ax: Any, names: pd.Index) -> np.ndarray:
    """Label a row for each name, from the top down, and mark zero. Gives the rows' heights."""
    rows = -np.arange(len(names))
    ax.set_yticks(rows, [textwrap.fill(str(name), 32) for name in names])
    ax.set_ylim(rows[-1] - 0.6, 0.6)
    ax.axvline(0, color="0.5", linewidth=0.8)
    return rows
