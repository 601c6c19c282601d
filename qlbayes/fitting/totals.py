"""Weighted sums of the local means, such as an abundance index or the people at risk."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from qlbayes.data.dataset import Coords, Data
from qlbayes.data.rows import Rows, writable
from qlbayes.data.values import as_numbers, find_name
from qlbayes.errors import DataError, warn
from qlbayes.fitting.core import Core
from qlbayes.fitting.effects import COLUMNS, summarise_curve
from qlbayes.fitting.prediction import find_targets


def total(
    core: Core,
    data: Data | None,
    weights: Any,
    by: str | Sequence[str] | None,
    coords: Coords,
    level: float,
    seed: int,
) -> xr.Dataset:
    """The result of ``total``. Only the totals of each draw are kept, not its rows."""
    by = [] if by is None else [by] if isinstance(by, str) else list(by)
    named = [*by, weights] if isinstance(weights, str) else by
    targets = find_targets(core.design, data, coords, local=True, also=named, by=by)
    source = targets.source
    labels = source.named(by)
    all_weights = _weights(source, weights)

    counted = np.zeros(len(all_weights), dtype=bool)
    counted[targets.rows] = True
    counted &= labels.notna().all(axis=1).to_numpy()
    if (unweighted := counted & np.isnan(all_weights)).any():
        raise DataError(
            f"The weight is missing at {source.locate(unweighted)}. Give those rows a weight, "
            f"which is 0 if they do not count."
        )
    if not counted.any():
        raise DataError(f"No row that can be predicted has a value of {' and '.join(by)}.")
    if (lost := ~counted & (np.nan_to_num(all_weights) != 0)).any():
        warn(
            f"{lost.sum():,} of the {len(lost):,} rows lack a covariate, a position or a label, "
            f"and add nothing to any total: {source.locate(lost)}."
        )

    codes, index = _groups(labels[counted])
    where = np.flatnonzero(counted[targets.rows]), codes
    summing = sparse.csr_array((all_weights[counted], where), (len(targets.rows), len(index)))
    count = core.affordable_draws(len(targets.rows))
    batches = core.mean_draws(targets, True, count, np.random.default_rng(seed))
    numbers = summarise_curve(np.vstack([means @ summing for means in batches]), level)
    family = core.design.family
    # The mean of a sum needs no joint draws, and so it can agree exactly with the map.
    numbers[:, 0] = core.predict(targets, True, level).columns[family.words.mean_column] @ summing

    result = xr.Dataset.from_dataframe(pd.DataFrame(numbers, index, COLUMNS))
    attrs = {"kind": "total", "fit": core.kind, "level": level, "seed": seed, "draws": count}
    attrs |= {"event": core.design.event, "mean_name": family.words.mean}
    attrs |= {"rows": int(counted.sum()), "rows_left_out": int(lost.sum())}
    return (result if by else result.squeeze(drop=True)).assign_attrs(attrs)


def _weights(source: Rows, weights: Any) -> np.ndarray:
    """For every row of `source`."""
    if isinstance(weights, str):
        column = source.table[find_name(weights, source.table)]
    else:
        if isinstance(weights, xr.DataArray):
            weights = _laid_out(source, weights)
        values = np.asarray(1 if weights is None else weights)
        if values.shape not in ((), source.shape):
            raise DataError(
                f"The weights have the shape {values.shape}, but the data {source.shape}. Give "
                f"one for each row, one for all, or the name of a column."
            )
        column = pd.Series(np.broadcast_to(values, source.shape).ravel())
    return as_numbers(column, "weights", source.locate)


def _laid_out(source: Rows, weights: xr.DataArray) -> np.ndarray:
    """Matched to the data by the names and the coordinates of its dimensions."""
    if not set(weights.dims) <= set(source.dims):
        raise DataError(f"The weights lie along {weights.dims}, but the data along {source.dims}.")
    shared = {dim: source.data[dim] for dim in weights.indexes if dim in source.data.indexes}
    return weights.reindex(shared).variable.set_dims(dict(zip(source.dims, source.shape))).values


def _groups(labels: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
    """Each row's total, and the totals' labels in order."""
    if not len(labels.columns):
        return np.zeros(len(labels), np.int64), pd.RangeIndex(1)
    groups = labels.groupby(list(labels), observed=True)
    keys = groups.size().index.to_frame()
    names = [f"{name}_coord" if name in COLUMNS else writable(name) for name in labels]
    arrays = [keys[name].to_numpy() for name in labels]
    index = pd.MultiIndex.from_arrays(arrays, names=names)
    return groups.ngroup().to_numpy(), index if len(names) > 1 else index.get_level_values(0)
