"""Frames to the one Dataset layout, and any Dataset back to rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.lattice import Lattice, find_lattice
from qlbayes.data.values import as_numbers, clean, find_name, fold, label, tidy
from qlbayes.errors import DataError, warn

Data: TypeAlias = xr.Dataset | pd.DataFrame
Coords = Sequence[str] | None

DEGREE_UNITS = ("degrees_east", "degrees_north")
PLANAR = "1"  # the CF unit of a plain number: the user has said that these are not degrees
_LONGITUDE, _LATITUDE = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
FILL_VALUES = ("_FillValue", "missing_value", "nodata")  # attributes that name a missing value


def from_frame(
    frame: pd.DataFrame, *, coords: Coords = None, degrees: bool | None = None
) -> xr.Dataset:
    """Turn a table with one row for each observation into a Dataset.

    Parameters
    ----------
    frame : pandas.DataFrame or geopandas.GeoDataFrame
        The observations.
    coords : pair of str
        The columns that hold the horizontal and vertical coordinates; one is enough for a
        transect. A GeoDataFrame of points needs none.
    degrees : bool, optional
        True if `coords` are (longitude, latitude): the fits then measure distance in km.
        False if they are planar, whatever their names.

    Returns
    -------
    xarray.Dataset
        With two dimensions if the sites form a lattice and none repeats (NaN is an
        unobserved cell); otherwise with one.

    Examples
    --------
    >>> plots = pd.DataFrame({"col": [1, 2, 1], "row": [1, 1, 2], "sick": [0, 1, 1]})
    >>> qb.from_frame(plots, coords=("col", "row"))["sick"].values
    array([[ 0.,  1.],
           [ 1., nan]])
    """
    data = as_rows(frame, coords, degrees)
    warn_if_named_like_degrees(data, find_coords(data, None))
    return to_lattice(data)


def as_rows(frame: pd.DataFrame, coords: Coords, degrees: bool | None = None) -> xr.Dataset:
    """A frame as a one-dimensional Dataset, in its own row order."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"The data must be an xarray.Dataset or a pandas.DataFrame, not a "
            f"{type(frame).__name__}. For a file, use qb.read(path, coords=...)."
        )
    units = None
    if hasattr(frame, "set_geometry") and getattr(frame, "active_geometry_name", None):
        frame, coords, degrees, units = _without_geometry(frame, coords, degrees)
    if coords is None:
        raise DataError(
            f'Name the coordinate columns, such as coords=("x", "y"). '
            f"The columns are: {', '.join(map(str, frame.columns))}."
        )
    word = frame.index.name if frame.index.name == "line" else "row"
    if any(name in frame.index.names and name not in frame for name in _as_names(coords)):
        frame = frame.reset_index()
    frame = frame.rename(columns=tidy)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"Two columns are called {twice!r}. Rename or remove one.")
    if frame.empty:
        raise DataError("The data have no rows. Check the file, or the filter that made them.")
    names = _resolve(coords, frame.columns)
    dim = next(f"site{'_' * i}" for i in range(99) if f"site{'_' * i}" not in frame.columns)
    labels = frame.index.to_flat_index().to_numpy()
    data = xr.Dataset(coords={dim: np.arange(len(frame))})
    for name in frame.columns:
        column = clean(frame[name])
        if name in names:
            values = _coordinate(column, name, lambda bad: _listed(word, labels[bad]))
            axis = names.index(name)
            attrs = {"axis": "XY"[axis]} | ({"units": units} if units else {})
            if degrees is not None and not units:
                attrs["units"] = DEGREE_UNITS[axis] if degrees else PLANAR
            data.coords[name] = (dim, column.to_numpy() if column.dtype.kind == "i" else values)
            data[name].attrs.update(attrs)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            levels = [tidy(label(level)) for level in column.cat.categories]
            cells = np.array([*levels, np.nan], dtype=object)[column.cat.codes]
            data[name] = xr.Variable(dim, cells, {"levels": list(dict.fromkeys(levels))})
        else:
            data[name] = (dim, column.to_numpy())
    # Kept beside the data, so that an error can point at the user's own rows.
    data.encoding["source_rows"] = xr.DataArray(labels, {dim: data[dim]}, name=word)
    return data


def to_lattice(data: xr.Dataset) -> xr.Dataset:
    """A one-dimensional Dataset laid out on its lattice, if it has one and no site repeats."""
    names = find_coords(data, None)
    if len(names) < 2:
        return data
    points = np.column_stack([data[name].values for name in names]).astype(float)
    grid = find_lattice(points)
    if grid is None or np.bincount(grid.flat).max() > 1:
        return data
    coords = {name: _axis_values(grid, k, data[name]) for k, name in enumerate(names)}

    def spread(values: np.ndarray) -> np.ndarray:
        dtype = values.dtype
        if len(values) < grid.cells and dtype.kind not in "mM":
            dtype = np.dtype(float if dtype.kind in "biuf" else object)
        cells = np.empty(grid.shape[::-1], dtype)
        if len(values) < grid.cells:
            cells[...] = "NaT" if dtype.kind in "mM" else np.nan
        cells[grid.index[:, 1], grid.index[:, 0]] = values
        return cells

    dims = names[::-1]
    variables = {name: (dims, spread(v.values), v.attrs) for name, v in data.data_vars.items()}
    result = xr.Dataset(variables, coords, data.attrs)
    if (rows := data.encoding.get("source_rows")) is not None:
        result.encoding["source_rows"] = xr.DataArray(
            spread(rows.values), result.coords, dims, rows.name
        )
    return result


def _axis_values(grid: Lattice, k: int, given: xr.DataArray) -> xr.Variable:
    """One axis of the lattice: the user's own values, with absent rows filled in."""
    values = grid.origin[k] + grid.step[k] * np.arange(grid.shape[k])
    values[grid.index[:, k]] = given.values
    if given.dtype.kind == "i" and np.allclose(values, np.rint(values), rtol=0, atol=1e-6):
        values = np.rint(values).astype(given.dtype)
    return xr.Variable([given.name], values, given.attrs)


def as_dataset(data: Data, coords: Coords) -> xr.Dataset:
    """What a user passes as data, as a Dataset whose coordinates are marked."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    if not isinstance(data, xr.Dataset):
        return as_rows(data, coords)
    names = find_coords(data, coords)
    data = data.set_coords(names).copy()
    for name, variable in data.variables.items():
        if name in names:
            variable.attrs["axis"] = "XY"[names.index(str(name))]
        elif variable.attrs.get("axis") in ("X", "Y"):
            del variable.attrs["axis"]
    return data


def find_coords(data: xr.Dataset, coords: Coords) -> tuple[str, ...]:
    """The names of the coordinates, horizontal first."""
    if coords is not None:
        names = _resolve(coords, data.variables)
    else:
        marked = {v.attrs.get("axis"): str(name) for name, v in data.variables.items()}
        names = tuple(marked[axis] for axis in "XY" if axis in marked)
        if len(names) == 1 and len(data.dims) == 2:
            names = ()
    if not names:
        dims = [str(dim) for dim in data.dims if dim in data.coords]
        across = [dim for dim in dims if fold(dim) in _LONGITUDE | {"x", "col", "easting"}]
        up = [dim for dim in dims if fold(dim) in _LATITUDE | {"y", "row", "northing"}]
        if len(across) == len(up) == 1:
            names = (across[0], up[0])
        elif len(dims) == len(data.dims) == 2 and all(data[d].dtype.kind in "iuf" for d in dims):
            names = tuple(sorted(dims))
        else:
            raise DataError(
                "The Dataset does not mark two coordinates with values. Name them, such as "
                f'coords=("x", "y"). It has: {", ".join(map(str, data.variables))}.'
            )
    return names


def declared_degrees(data: xr.Dataset, names: Sequence[str]) -> bool:
    """Whether the coordinates' CF attributes say that they are longitude and latitude."""
    said = [
        f"{data[name].attrs.get('units', '')} {data[name].attrs.get('standard_name', '')}".lower()
        for name in names
    ]
    if not all("degree" in text or "itude" in text for text in said):
        return False
    if len(names) < 2 or any(word in said[0] for word in ("north", "_n", "latitude")):
        raise DataError("Give coordinates in degrees as coords=(longitude, latitude).")
    return True


def warn_if_named_like_degrees(data: xr.Dataset, names: Sequence[str]) -> None:
    """Names alone never decide that coordinates are degrees."""
    words = {word for name in names for word in fold(name).replace("_", " ").split()}
    named = words & _LONGITUDE and words & _LATITUDE
    if named and not any({"units", "standard_name"} & set(data[name].attrs) for name in names):
        warn(
            f"The coordinates {names[0]!r} and {names[1]!r} are named like degrees, but are used "
            "as plain planar numbers. Say which they are with degrees=True or degrees=False in "
            "qb.read or qb.from_frame (on the command line, --degrees or --no-degrees)."
        )


@dataclass(frozen=True)
class Rows:
    """Some variables of a Dataset as a flat table, with the way back."""

    data: xr.Dataset
    coords: tuple[str, ...]
    dims: tuple[str, ...]
    table: pd.DataFrame

    @classmethod
    def of(cls, data: xr.Dataset, names: Sequence[str], layers: Sequence[str] = ()) -> "Rows":
        """Flatten `names` and the coordinates. Only `layers`, such as times, add dimensions."""
        coords = find_coords(data, None)
        allowed = {dim for name in (*coords, *layers) for dim in data[name].dims}
        names = list(dict.fromkeys([*coords, *names]))
        for name in names:
            for dim in set(data[name].dims) - allowed:
                if data.sizes[dim] > 1:
                    raise DataError(
                        f"{name!r} has an extra dimension, {dim!r}. Pick one slice with "
                        f"data.isel({dim}=0); give time={dim!r} for repeated surveys of one area; "
                        f"or groups={dim!r} for separate fields."
                    )
                data = data.isel({dim: 0})
        shown = [dim for name in reversed(names) for dim in data[name].dims]
        dims = tuple(sorted({str(dim) for dim in allowed}, key=shown.index))
        sizes = {dim: data.sizes[dim] for dim in dims}
        table = pd.DataFrame({name: _column(data[name].variable, sizes) for name in names})
        rows = cls(data, coords, dims, table)
        for name in coords:
            table[name] = _coordinate(table[name], name, rows.locate)
        return rows

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.sizes[dim] for dim in self.dims)

    @property
    def points(self) -> np.ndarray:
        """Each row's coordinates; a transect lies along the first."""
        points = np.zeros((len(self.table), 2))
        points[:, : len(self.coords)] = self.table[list(self.coords)]
        return points

    def locate(self, which: np.ndarray) -> str:
        """Point at the first of some rows, given as a mask or as positions."""
        which = np.flatnonzero(which) if which.dtype == bool else which
        source = self.data.encoding.get("source_rows")
        if source is not None and set(source.dims) == set(self.dims) <= set(self.data.coords):
            source = source.reindex({dim: self.data[dim].values for dim in self.dims})
            labels = pd.Series(source.transpose(*self.dims).values.ravel()[which])
            if labels.notna().all():
                return _listed(source.name, labels.sort_values().to_numpy())
        places = [
            "(" + ", ".join(f"{name}={label(self.table[name][i])}" for name in self.coords) + ")"
            for i in which[:5]
        ]
        return ", ".join(places) + (f" and {len(which) - 5} more" if len(which) > 5 else "")

    def spread(self, values: np.ndarray, which: np.ndarray) -> xr.Variable:
        """Values for the rows `which`, in the Dataset's layout; other rows are NaN."""
        full = np.full(len(self.table), np.nan)
        full[which] = values
        return xr.Variable(self.dims, full.reshape(self.shape))

    def to_dataset(
        self,
        columns: dict[str, np.ndarray],
        which: np.ndarray,
        groups: str | None = None,
        reserved: Sequence[str] = (),
        time: str | None = None,
    ) -> xr.Dataset:
        """Several such values with their coordinates, and the `groups` and `time` of each map.

        A coordinate named like one of the `columns`, or `reserved`, gets the suffix ``_coord``.
        """
        present_names = {fold(name) for name in self.table}
        layers = {
            role: find_name(name, self.table)
            for role, name in [("groups", groups), ("time", time)]
            if name and fold(name) in present_names
        }
        names = {
            name: f"{name}_coord" if name in (*columns, *reserved) else name
            for name in [*self.dims, *self.coords, *layers.values()]
        }
        known = {name: self.data[name].variable for name in names if name in self.data.variables}
        result = xr.Dataset(
            coords=known, attrs={role: names[name] for role, name in layers.items()}
        )
        present = {*result.dims, *known}
        result = result.rename({k: new for k, new in names.items() if k != new and k in present})
        for name, values in columns.items():
            result[name] = [names[dim] for dim in self.dims], self.spread(values, which).values
        return result


def _column(variable: xr.Variable, sizes: dict[str, int]) -> pd.Series:
    levels = variable.attrs.get("levels", getattr(variable.dtype, "categories", None))
    values = np.asarray(variable.values)
    if values.dtype.kind == "S":
        values = values.astype(str)
    values = xr.Variable(variable.dims, values).set_dims(sizes).values.ravel()
    column = pd.Series(values, dtype=object if values.dtype.kind in "OUT" else None)
    if levels is not None and column.dropna().isin(levels := list(np.atleast_1d(levels))).all():
        return column.astype(pd.CategoricalDtype(levels))
    for key in FILL_VALUES:
        if key in variable.attrs:
            column = column.mask(column.isin(np.atleast_1d(variable.attrs[key])))
    return clean(column)


def _coordinate(column: pd.Series, name: str, locate: Any) -> np.ndarray:
    if (absent := column.isna().to_numpy()).any():
        raise DataError(
            f"The coordinate {name!r} is missing at {locate(absent)}. "
            f"Fill it in, or remove those rows."
        )
    return as_numbers(column, name, locate)


def _as_names(coords: Sequence[str]) -> list[str]:
    return [coords] if isinstance(coords, str) else list(coords)


def _resolve(coords: Sequence[str], columns: Any) -> tuple[str, ...]:
    names = tuple(find_name(name, columns) for name in _as_names(coords))
    if len(names) not in (1, 2) or len(set(names)) < len(names):
        raise DataError(f"coords must name two different columns (one for a transect): {coords!r}.")
    return names


def _listed(word: str, labels: np.ndarray) -> str:
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return f"{word}{'s' * (len(labels) > 1)} {', '.join(map(label, labels[:5]))}{more}"


def _without_geometry(
    frame: Any, coords: Coords, degrees: bool | None
) -> tuple[pd.DataFrame, Coords, bool | None, str | None]:
    """A GeoDataFrame as a plain one, with its points and their units as coordinates."""
    plain = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    if coords is not None and all(name in plain for name in _as_names(coords)):
        return plain, coords, degrees, None
    if (other := (frame.geom_type != "Point").to_numpy()).any():
        raise DataError(
            f"The geometry must be points, but is not at {_listed('row', frame.index[other])}. "
            f"For polygons, use frame.set_geometry(frame.centroid)."
        )
    names = _as_names(coords or ("x", "y"))
    if any(name in plain for name in names):
        names = ["geometry_x", "geometry_y"]
    plain[names[0]], plain[names[1]] = frame.geometry.x, frame.geometry.y
    if frame.crs is None or degrees is not None:
        return plain, names, degrees, None
    geographic = frame.crs.is_geographic
    return plain, names, geographic, None if geographic else frame.crs.axis_info[0].unit_name
