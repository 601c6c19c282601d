"""Stata and SPSS files, with their value labels and missing codes."""

from pathlib import Path

import pandas as pd

from qlbayes.data.codes import Missing, is_coded_cell
from qlbayes.data.values import label
from qlbayes.errors import need, warn


def read_labelled(path: Path, kind: str, encoding: str | None, missing: Missing) -> pd.DataFrame:
    """The table. Declared missing codes are NaN, and fully labelled columns are factors."""
    pyreadstat = need("pyreadstat", "stats", f"Reading {kind} files")
    reader = pyreadstat.read_dta if kind == "Stata" else pyreadstat.read_sav
    frame, about = reader(str(path), encoding=encoding)
    for name, labels in about.variable_value_labels.items():
        column = frame[name].mask(is_coded_cell(frame[name], missing))
        frame[name] = with_labels(column, labels)
    frame.index += 1  # as both programs count rows
    return frame


def with_labels(column: pd.Series, labels: dict) -> pd.Series:
    """A factor in the order of the codes, if every code has a label; else the plain values."""
    codes = sorted(code for code in column.dropna().unique() if code != "")
    labelled = [code for code in codes if code in labels]
    if labelled == codes:
        levels = list(dict.fromkeys(labels[code] for code in codes))
        return column.map(labels).astype(pd.CategoricalDtype(levels))
    if labelled:
        listed = ", ".join(f"{label(code)} = {labels[code]!r}" for code in labelled[:5])
        warn(
            f"Only some values of {column.name!r} have labels ({listed}), so all are read as "
            f"they are stored. If one stands for a missing value, give it as missing=."
        )
    return column
