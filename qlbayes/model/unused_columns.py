"""Columns that a model does not use, but that could label blocks, observers or times."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dataset import Coords, Data, select
from qlbayes.data.values import clean
from qlbayes.errors import DataError, silenced
from qlbayes.model.design import Design

LEAST_LEVELS = 3  # two levels are a covariate, with no variance to speak of
ROWS_A_MEASURED_VALUE = 4  # rounded measurements often tie in twos and threes
GLIMPSE = 5_000  # rows that are enough to tell a label from a measurement or an identifier


def could_be_label(values: Any) -> bool:
    """Whether there are a few levels at least, and most of them come again."""
    values = np.asarray(values).ravel()
    if len(values) <= GLIMPSE:
        return _repeats(values)
    # Runs of neighbouring rows, since a label may be shared by only a few of them.
    runs = [values[: GLIMPSE // 2], values[-GLIMPSE // 2 :]]
    spaced = values[:: len(values) // GLIMPSE + 1]
    return _repeats(spaced) or _repeats(np.concatenate(runs))


def _repeats(values: np.ndarray) -> bool:
    try:
        codes, levels = pd.factorize(values)
    except TypeError:  # cells such as lists
        return False
    sizes = np.bincount(codes[codes >= 0])  # a missing value has the code -1
    is_measured = values.dtype.kind == "f" and (levels != np.floor(levels)).any()
    least = ROWS_A_MEASURED_VALUE if is_measured else 2
    return bool(len(sizes) >= LEAST_LEVELS and np.median(sizes) >= least)


def unused_labels(design: Design, data: Data, coords: Coords) -> pd.DataFrame:
    """Those of the user's unused columns that could be labels, at the design's rows."""
    source = design.source
    used = [str(name) for name in source.table]
    if isinstance(data, xr.Dataset):
        columns = {k: v for k, v in data.variables.items() if set(v.dims) <= set(source.dims)}
    else:
        columns = {name: data[name] for name in getattr(data, "columns", ())}
    names = [
        name
        for name, values in columns.items()
        if isinstance(name, str)
        and name not in used
        and str(values.dtype) != "geometry"
        and could_be_label(values)
    ]
    if names:
        layers = [*design.roles.layers, *design.formula.label_columns]
        given = [name for name in used if name != source.area or name in data]
        try:
            with silenced():  # the design has said all that there is to say of these data
                wanted, located = [*names, *given], design.roles.located
                wider = select(data, coords, wanted, layers, labels=names, located=located)
        except DataError:  # an unused column must never stop a fit
            return pd.DataFrame()
        if wider.shape == source.shape:
            unused = wider.table.drop(columns=used, errors="ignore").iloc[design.rows]
            return pd.DataFrame({name: _parsed(column) for name, column in unused.items()})
    return pd.DataFrame()


def _parsed(column: pd.Series) -> pd.Series:
    """As numbers if it holds them, unless that would merge labels such as "1.1" and "1.10"."""
    parsed = clean(column)
    return parsed if parsed.nunique() == column[parsed.notna()].nunique() else column
