"""Whatever a user gives as the neighbours of areas, as a `Graph`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from qlbayes.data.contiguity import contiguity_graph
from qlbayes.data.geometry import as_pandas, has_geometry
from qlbayes.data.graph import Graph, area_names
from qlbayes.data.polygons import as_texts, polygon_crs, polygon_name
from qlbayes.data.spelling import keep_labels
from qlbayes.data.values import find_name
from qlbayes.errors import DataError
from qlbayes.reading.files import read
from qlbayes.reading.gal import is_gal, read_gal
from qlbayes.reading.pairs import from_pairs


def as_graph(neighbours: Any, area: str) -> Graph:
    """`area` is the column that names polygons."""
    if isinstance(neighbours, Graph):
        return neighbours
    if isinstance(neighbours, str | os.PathLike):
        path = Path(neighbours).expanduser()
        if is_gal(path):
            return read_gal(path)
        neighbours = read(path)
    if isinstance(neighbours, pd.Series):
        neighbours = _series_as_table(neighbours, area)
    if has_geometry(neighbours):
        table = neighbours if area in neighbours else neighbours.reset_index()
        names = area_names(table[find_name(area, table.columns)])
        return contiguity_graph(names, as_texts(table.geometry.to_numpy()), table.crs)
    if isinstance(neighbours, xr.Dataset):
        return _from_dataset(neighbours, area)
    if hasattr(neighbours, "columns"):
        return from_pairs(as_pandas(neighbours))
    if hasattr(neighbours, "sparse"):
        return _from_weights(neighbours)
    if isinstance(neighbours, Mapping):
        return _from_lists(neighbours)
    if isinstance(neighbours, Iterable) and not sparse.issparse(neighbours):
        pairs = list(neighbours)
        if all(np.array(pair, dtype=object).shape == (2,) for pair in pairs):
            return from_pairs(pd.DataFrame(pairs, dtype=object))
    raise DataError(
        f"The neighbours must be pairs, a dict of lists, a GAL file, a libpysal object or "
        f"polygons; got a {type(neighbours).__name__}. Areas are matched by name, so a bare matrix "
        f"will not do."
    )


def _series_as_table(series: pd.Series, area: str) -> Any:
    """Weights indexed by pairs, polygons indexed by name, or the neighbours of each name."""
    if series.index.nlevels == 2:
        return series.rename("weight").rename_axis(["from", "to"]).reset_index()
    if str(series.dtype) == "geometry" and series.index.name is not None:
        return series.rename_axis(area).to_frame("geometry")
    if str(series.dtype) == "geometry":
        raise DataError(f"The polygons have no names. Give the GeoDataFrame, with {area!r} in it.")
    return series.rename("to").rename_axis("from").explode().reset_index()


def _from_lists(lists: Mapping) -> Graph:
    """The neighbours of each area, as in libpysal's ``W.neighbors``."""
    as_lists = {
        name: others if np.isscalar(others) else [*others] for name, others in lists.items()
    }
    return from_pairs(_series_as_table(pd.Series(as_lists, dtype=object), ""))


def _from_dataset(data: xr.Dataset, area: str) -> Graph:
    if (polygons := polygon_name(data)) is None:
        columns = list(map(str, data.data_vars))
        table = keep_labels(data, dict.fromkeys(columns, ())).to_dataframe()[columns]
        # pandas writes 7 as 7.0 in a column that has gaps, as the second has for islands.
        gappy = table.columns[table.isna().any()]
        table[gappy] = table[gappy].replace(r"^(\d+)\.0$", r"\1", regex=True)
        return from_pairs(table)
    data = keep_labels(data, {area: ()})
    names, texts = xr.broadcast(data[find_name(area, data.variables)], data[polygons])
    return contiguity_graph(
        area_names(names.values.ravel()), texts.values.ravel(), polygon_crs(data)
    )


def _from_weights(weights: Any) -> Graph:
    """libpysal's W or Graph, or anything like them. Any weight but 0 makes a pair."""
    stated = (getattr(weights, name, None) for name in ("id_order", "unique_ids", "ids"))
    ids = next((each for each in stated if each is not None), None)
    if ids is None:
        raise DataError(
            "The neighbours have a .sparse matrix but no id_order, unique_ids or ids. Areas are "
            "matched by name, so they need one of those."
        )
    names = area_names(list(ids))
    matrix = sparse.coo_array(weights.sparse)
    if matrix.shape != (len(names), len(names)) or len(set(names)) < len(names):
        raise DataError(
            f"The neighbours' matrix has the shape {matrix.shape}, and {len(set(names))} distinct "
            f"ids. Give each of its rows an id of its own."
        )
    first, second = matrix.nonzero()
    return Graph.of(names, names[first], names[second])
