"""Whatever a user passes as data, in the one Dataset layout."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.bands import with_band_attributes
from qlbayes.data.coordinates import (
    Coords,
    as_names,
    declare,
    find_coords,
    mark_coords,
    resolve_coords,
    system_of,
    warn_if_named_like_degrees,
)
from qlbayes.data.geometry import (
    Located,
    as_pandas,
    has_geometry,
    keep_polygons,
    with_columns_from_index,
    without_assumed_crs,
    without_geometry,
)
from qlbayes.data.lattice import Lattice, find_lattice
from qlbayes.data.packing import decode
from qlbayes.data.polygons import polygon_name
from qlbayes.data.rows import SOURCE_ROWS, Rows
from qlbayes.data.spelling import keep_labels, without_loss
from qlbayes.data.values import EXACT_INTEGERS, as_numbers, clean, find_name, label, listed, tidy
from qlbayes.errors import DataError

Data: TypeAlias = xr.Dataset | pd.DataFrame


def from_frame(
    frame: pd.DataFrame, *, coords: Coords = None, degrees: bool | None = None, crs: Any = None
) -> xr.Dataset:
    """Turn a table with one row for each observation into a Dataset.

    Parameters
    ----------
    frame : pandas.DataFrame, polars.DataFrame or geopandas.GeoDataFrame
        The observations. Polygons are kept, for maps and `BYM2`, and placed at their centroids.
    coords : pair of str
        The columns that hold the horizontal and vertical coordinates; one is enough for a
        transect. A GeoDataFrame needs none. Without them, any other table has no positions.
    degrees : bool, optional
        True if `coords` are (longitude, latitude): the fits then measure distance in km.
        False if they are planar, whatever their names.
    crs : int or str, optional
        The coordinate reference system that `coords` are in, such as 32631 or "EPSG:4326".
        Rasters and new sites in another system are then reprojected.

    Returns
    -------
    xarray.Dataset
        With two dimensions if every row has a position, the sites form a lattice and none
        repeats (NaN is an unobserved cell); otherwise with one.

    Examples
    --------
    >>> plots = pd.DataFrame({"col": [1, 2, 1], "row": [1, 1, 2], "sick": [0, 1, 1]})
    >>> qb.from_frame(plots, coords=("col", "row"))["sick"].values
    array([[ 0.,  1.],
           [ 1., nan]])
    """
    frame = as_pandas(frame)
    if not has_positions(frame, coords) and degrees is None and crs is None:
        return unlocated_rows(frame)
    data = as_rows(frame, coords, degrees, crs)
    warn_if_named_like_degrees(data, find_coords(data, None))
    return to_lattice(data)


def has_positions(data: Data, coords: Coords) -> bool:
    """Whether the rows have positions: named by `coords`, in a geometry, or marked as axes."""
    if coords is not None or has_geometry(data):
        return True
    if not isinstance(data, xr.Dataset | xr.DataArray):
        return False
    try:
        find_coords(data.coords.to_dataset() if isinstance(data, xr.DataArray) else data, None)
    except DataError:
        return False
    return True


def as_rows(
    frame: pd.DataFrame, coords: Coords, degrees: bool | None = None, crs: Any = None
) -> xr.Dataset:
    """A frame as a one-dimensional Dataset, in its own row order."""
    frame = as_pandas(frame)
    if has_geometry(frame) and coords is None and crs is not None:
        frame = without_assumed_crs(frame)
    located = without_geometry(frame, coords) if has_geometry(frame) else Located(frame, coords)
    if located.coords is None:
        raise DataError(
            f'Name the coordinate columns, such as coords=("x", "y"). '
            f"The columns are: {', '.join(map(str, frame.columns))}."
        )
    data = unlocated_rows(located.frame, as_names(located.coords))
    names = resolve_coords(located.coords, data.data_vars)
    source = data.encoding[SOURCE_ROWS]
    data = data.set_coords(names)
    for name, axis in zip(names, "XY"):
        variable = data.variables[name]  # changed in place, since assigning aligns everything
        column = clean(pd.Series(variable.values))
        numbers = as_numbers(column, name, lambda bad: listed(source.name, source.values[bad]))
        variable.values = column.to_numpy() if column.dtype.kind == "i" else numbers
        variable.attrs = {"axis": axis}
        variable.encoding = {}
    if located.crs is not None:
        declare(data, names, None, located.crs)
    declare(data, names, degrees, crs)
    return keep_polygons(data, frame, system_of(data, names) if coords is None else None)


def unlocated_rows(frame: pd.DataFrame, from_index: Sequence[str] = ()) -> xr.Dataset:
    """A frame's columns along one dimension, with those of `from_index` that are in its index."""
    word = "line" if frame.index.name == "line" else "row"
    frame = with_columns_from_index(frame, from_index)
    if any(tidy(name) != name for name in frame.columns):
        frame = frame.rename(columns=tidy)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"Two columns are called {twice!r}. Rename or remove one.")
    if not len(frame):
        raise DataError("The data have no rows. Check the file, or the filter that made them.")
    dim = "site"
    while dim in frame.columns:
        dim += "_"
    variables = {name: _variable(column, dim) for name, column in frame.items()}
    data = xr.Dataset(variables, {dim: np.arange(len(frame))})
    labels = frame.index.to_flat_index().to_numpy()
    data.encoding[SOURCE_ROWS] = xr.DataArray(labels, data.coords, [dim], word)
    return data


def _variable(column: pd.Series, dim: str) -> xr.Variable:
    """A column as plain values. A factor becomes text, with its order in ``levels``."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return without_loss(column, dim)
    levels = [tidy(label(level)) for level in column.cat.categories]
    cells = np.array([*levels, np.nan], dtype=object)[column.cat.codes]
    ordered = {"ordered": 1} if column.cat.ordered else {}  # NetCDF has no booleans
    return xr.Variable(dim, cells, {"levels": list(dict.fromkeys(levels)), **ordered})


def to_lattice(data: xr.Dataset) -> xr.Dataset:
    """A one-dimensional Dataset laid out on its lattice, if it has one and no site repeats."""
    names = find_coords(data, None)
    if len(names) < 2:
        return data
    points = np.column_stack([data.variables[name].values for name in names])
    grid = find_lattice(points.astype(float))
    if grid is None or np.bincount(grid.flat).max() > 1:
        return data
    coords = {
        name: _axis_values(grid, axis, name, data.variables[name])
        for axis, name in enumerate(names)
    }
    dims = names[::-1]
    variables = {
        name: (dims, _on_cells(grid, variable.values), variable.attrs, variable.encoding)
        for name, variable in data.variables.items()
        if name not in data.coords
    }
    if polygons := polygon_name(data):
        texts = _on_cells(grid, data[polygons].values)
        coords[polygons] = xr.Variable(
            dims, np.where(pd.isna(texts), "", texts), data[polygons].attrs
        )
    result = xr.Dataset(variables, coords, data.attrs)
    source = data.encoding.get(SOURCE_ROWS)
    if source is not None:
        labels = _on_cells(grid, source.values)
        result.encoding[SOURCE_ROWS] = xr.DataArray(labels, result.coords, dims, source.name)
    return result


def _on_cells(grid: Lattice, values: np.ndarray) -> np.ndarray:
    """A value for each site as a map of shape (Y, X), in a type that can mark empty cells."""
    shape = grid.shape[::-1]
    if len(values) == grid.cells:
        cells = np.empty(shape, values.dtype)
    elif values.dtype.kind in "mM":
        cells = np.full(shape, "NaT", values.dtype)
    elif values.dtype.kind in "iu" and np.abs(values).max() >= EXACT_INTEGERS:  # identifiers
        return _on_cells(grid, values.astype(str))
    else:
        cells = np.full(shape, np.nan, float if values.dtype.kind in "biuf" else object)
    cells[grid.index[:, 1], grid.index[:, 0]] = values
    return cells


def _axis_values(grid: Lattice, axis: int, name: str, given: xr.Variable) -> xr.Variable:
    """One axis of the lattice: the user's own values, with absent rows filled in."""
    values = grid.origin[axis] + grid.step[axis] * np.arange(grid.shape[axis])
    values[grid.index[:, axis]] = given.values
    if given.dtype.kind == "i" and np.allclose(values, np.rint(values), rtol=0, atol=1e-6):
        values = np.rint(values).astype(given.dtype)
    return xr.Variable([name], values, given.attrs)


def as_dataset(data: Data, coords: Coords) -> xr.Dataset:
    """What a user passes as data, as a Dataset whose coordinates are marked."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    if not isinstance(data, xr.Dataset):
        return as_rows(data, coords)
    return mark_coords(data, find_coords(data, coords))


def select(
    data: Data,
    coords: Coords,
    names: Sequence[str],
    layers: Sequence[str] = (),
    *,
    labels: Sequence[str] = (),
    gridded: bool = True,
    located: bool = True,
) -> Rows:
    """A private, decoded copy of the named columns. A frame is laid on its lattice if `gridded`.

    The columns `labels` keep their exact text. Rows that are not `located` have no coordinates.
    """
    verbatim = dict.fromkeys(labels, ())
    if not located:
        if isinstance(data, xr.DataArray) and data.name is not None:
            data = data.to_dataset()
        whole = data if isinstance(data, xr.Dataset) else unlocated_rows(as_pandas(data), names)
        part = keep_labels(subset(whole, names, layers), verbatim)
        return rows_of(part, names, layers, located=False)
    full = as_dataset(with_columns_from_index(data, names), coords)
    part = subset(full, [*names, *find_coords(full, None)], layers)
    if gridded and not isinstance(data, xr.Dataset | xr.DataArray):
        part = to_lattice(part)
    return rows_of(keep_labels(part, verbatim), names, layers)


def subset(data: xr.Dataset, names: Sequence[str], layers: Sequence[str]) -> xr.Dataset:
    """A decoded copy of some variables. A layer that is a bare dimension is numbered."""
    for layer in layers:
        dim = find_name(layer, {**data.variables, **data.sizes})
        if dim not in data.variables:
            data = data.assign_coords({dim: np.arange(data.sizes[dim])})
    keep = {find_name(name, data.variables) for name in names}
    data = with_band_attributes(data, keep)
    used_dims = {dim for name in keep for dim in data.variables[name].dims} or set(data.dims)
    if polygons := polygon_name(data):
        keep.add(polygons)
    part = data.drop_vars([name for name in data.variables if name not in {*keep, *data.dims}])
    if unused_dims := [dim for dim in part.dims if dim not in used_dims]:
        part = part.drop_dims(unused_dims)
    part = decode(part.compute().copy(deep=True))
    part.encoding = dict(data.encoding)
    return part


def rows_of(
    data: xr.Dataset, names: Sequence[str], layers: Sequence[str], *, located: bool = True
) -> Rows:
    """`Rows.of`, for names as the user spelt them."""
    names = [find_name(name, data.variables) for name in names]
    layers = [find_name(name, data.variables) for name in layers]
    return Rows.of(data, names, layers, located=located)
