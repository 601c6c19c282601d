"""Whatever a user gives as the neighbours of areas, as a `Graph`."""

import os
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
from qlbayes.data.values import find_name, quote
from qlbayes.errors import DataError
from qlbayes.reading.files import read


def as_graph(neighbours: Any, area: str) -> Graph:
    """`area` is the column that names polygons."""
    if isinstance(neighbours, Graph):
        return neighbours
    if isinstance(neighbours, str | os.PathLike):
        path = Path(neighbours).expanduser()
        if path.suffix.lower() == ".gal":
            return _from_gal(path)
        neighbours = read(path)
    if has_geometry(neighbours):
        table = neighbours if area in neighbours else neighbours.reset_index()
        names = area_names(table[find_name(area, table.columns)])
        return contiguity_graph(names, as_texts(table.geometry.to_numpy()), table.crs)
    if isinstance(neighbours, xr.Dataset):
        return _from_dataset(neighbours, area)
    if hasattr(neighbours, "columns"):
        return _from_pairs(as_pandas(neighbours))
    if hasattr(neighbours, "sparse"):
        return _from_weights(neighbours)
    if isinstance(neighbours, list | tuple) and all(np.shape(pair) == (2,) for pair in neighbours):
        return _from_pairs(pd.DataFrame(neighbours, dtype=object))
    raise DataError(
        f"The neighbours must be a table of pairs, a GAL file, a libpysal object or polygons; got "
        f"a {type(neighbours).__name__}. Areas are matched by name, so a bare matrix will not do."
    )


def _from_dataset(data: xr.Dataset, area: str) -> Graph:
    if (polygons := polygon_name(data)) is None:
        columns = list(map(str, data.data_vars))
        table = keep_labels(data, dict.fromkeys(columns, ())).to_dataframe()[columns]
        # pandas writes 7 as 7.0 in a column that has gaps, as the second has for islands.
        gappy = table.columns[table.isna().any()]
        table[gappy] = table[gappy].replace(r"^(\d+)\.0$", r"\1", regex=True)
        return _from_pairs(table)
    data = keep_labels(data, {area: ()})
    names, texts = xr.broadcast(data[find_name(area, data.variables)], data[polygons])
    return contiguity_graph(
        area_names(names.values.ravel()), texts.values.ravel(), polygon_crs(data)
    )


def _from_pairs(table: pd.DataFrame) -> Graph:
    """The first two columns. An area that stands alone in a row is listed, and has no pair."""
    if table.shape[1] < 2:
        raise DataError("A table of neighbours has two columns, with a pair of areas in each row.")
    if table.shape[0] == table.shape[1] > 3 and table.isin([0, 1]).all(axis=None):
        raise DataError(
            "The neighbours look like an adjacency matrix. Give a table with a row for each pair: "
            "with pandas, matrix.stack().loc[lambda linked: linked > 0].reset_index()."
        )
    first, second = area_names(table.iloc[:, 0]), area_names(table.iloc[:, 1])
    paired = pd.notna(first) & pd.notna(second)
    names = [name for name in (*first, *second) if name is not None]
    return Graph.of(names, first[paired], second[paired], lists_islands=False)


def _from_weights(weights: Any) -> Graph:
    """libpysal's W or Graph, or anything like them. Any weight but 0 makes a pair."""
    attributes = [name for name in ("id_order", "unique_ids", "ids") if hasattr(weights, name)]
    if not attributes:
        raise DataError(
            "The neighbours have a .sparse matrix but no id_order, unique_ids or ids. Areas are "
            "matched by name, so they need one of those."
        )
    names = area_names(list(getattr(weights, attributes[0])))
    matrix = sparse.coo_array(weights.sparse)
    if matrix.shape != (len(names), len(names)) or len(set(names)) < len(names):
        raise DataError(
            f"The neighbours' matrix has the shape {matrix.shape}, and {len(set(names))} distinct "
            f"ids. Give each of its rows an id of its own."
        )
    first, second = matrix.nonzero()
    return Graph.of(names, names[first], names[second])


def _from_gal(path: Path) -> Graph:
    """A header line; then for each area its name, its number of neighbours, and their names."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    header, _, body = content.decode("utf-8-sig", "replace").strip().partition("\n")
    words = area_names(body.split()).tolist()
    names, first, second = [], [], []
    try:
        # The header is the number of areas, or GeoDa's: 0, that number, the layer and its key.
        count = int(header.split()[len(header.split()) > 1])
        position = 0
        while position < len(words):
            name, degree = words[position], int(words[position + 1])
            names.append(name)
            first += [name] * degree
            second += words[position + 2 : position + 2 + degree]
            position += 2 + abs(degree)
        whole = len(set(names)) == len(names) == count and len(first) == len(second)
    except (ValueError, IndexError):
        whole = False
    if not whole:
        raise DataError(
            f"{path} is not a whole GAL file. It needs the number of areas, and then for each a "
            f"line with its name and its number of neighbours, and a line with their names. A "
            f"name cannot hold a space."
        )
    if strangers := sorted(set(second) - set(names)):
        raise DataError(
            f"{path} gives {quote(strangers)} as a neighbour, but has no entry for that area. "
            f"Correct the name, or add the entry."
        )
    return Graph.of(names, first, second)
