"""Some variables of a Dataset as a flat table, and values for its rows back as a Dataset."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.coordinates import find_coords
from qlbayes.data.packing import FILL_VALUES
from qlbayes.data.polygons import polygon_name
from qlbayes.data.spelling import VERBATIM, as_text
from qlbayes.data.values import (
    MOST_LISTED,
    as_numbers,
    clean,
    find_name,
    fold,
    label,
    listed,
    refuse_unread_cells,
)
from qlbayes.errors import DataError, warn

# In a Dataset's encoding: the user's own number for each row, so that errors can point at it.
SOURCE_ROWS = "source_rows"


@dataclass(frozen=True)
class Rows:
    """A row for each cell of `dims`, with a column for each coordinate and each variable."""

    data: xr.Dataset
    coords: tuple[str, ...]
    dims: tuple[str, ...]
    table: pd.DataFrame
    area: str | None = None  # the column that names each row's area, which results keep

    @classmethod
    def of(
        cls,
        data: xr.Dataset,
        names: Sequence[str],
        layers: Sequence[str] = (),
        *,
        located: bool = True,
    ) -> "Rows":
        """Flatten `names` and the coordinates. Only `layers`, such as times, add dimensions.

        Rows that are not `located` have no coordinates, and any dimensions.
        """
        coords = find_coords(data, None) if located else ()
        names = list(dict.fromkeys([*coords, *names]))
        spanning = (*coords, *layers) if located else names
        allowed = {str(dim) for name in spanning for dim in data.variables[name].dims}
        if not located and not allowed:
            allowed = set(map(str, data.dims))
        data = _without_other_dims(data, names, allowed)
        in_order = [dim for name in reversed(names) for dim in data.variables[name].dims] + [
            *data.dims
        ]
        dims = tuple(sorted(allowed, key=in_order.index))
        sizes = {dim: data.sizes[dim] for dim in dims}
        columns = {name: _column(data.variables[name], sizes) for name in names}
        index = pd.RangeIndex(np.prod(list(sizes.values()), dtype=int))

        def locate(which: np.ndarray) -> str:
            return cls(data, coords, dims, pd.DataFrame(columns, index)).locate(which)

        for name, column in columns.items():
            refuse_unread_cells(column, name, locate)
        numbers = {name: as_numbers(columns[name], name, locate) for name in coords}
        return cls(data, coords, dims, pd.DataFrame(columns | numbers, index))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.sizes[dim] for dim in self.dims)

    @property
    def points(self) -> np.ndarray:
        """Each row's coordinates, NaN if unknown; a transect lies along the first."""
        points = np.zeros((len(self.table), 2))
        for axis, name in enumerate(self.coords):
            points[:, axis] = self.table[name].to_numpy()
        return points

    @cached_property
    def placed(self) -> np.ndarray:
        """Which rows have a position."""
        return np.isfinite(self.points).all(axis=1)

    def warn_of_unplaced(self, fate: str) -> None:
        """Say what becomes of the rows that have no position, if there are any."""
        unplaced = ~self.placed
        if unplaced.all():
            raise DataError(f"No row has a position. Check the columns {self.coords}.")
        if unplaced.any():
            warn(
                f"{unplaced.sum():,} of the {len(unplaced):,} rows have no position, and {fate}: "
                f"a coordinate is missing at {self.locate(unplaced)}."
            )

    def named(self, names: Sequence[str]) -> pd.DataFrame:
        """Some columns, under the spelling `names`."""
        columns = {name: self.table[find_name(name, self.table)] for name in names}
        return pd.DataFrame(columns, self.table.index)

    def with_column(self, name: str, values: np.ndarray) -> "Rows":
        """These rows with one more variable."""
        data = self.data.assign({name: (self.dims, values.reshape(self.shape))})
        return replace(self, data=data, table=self.table.assign(**{name: values}))

    def locate(self, which: np.ndarray) -> str:
        """Point at the first of some rows, given as a mask or as positions."""
        which = np.flatnonzero(which) if which.dtype == bool else which
        source = self.data.encoding.get(SOURCE_ROWS)
        if source is not None and set(source.dims) == set(self.dims) <= set(self.data.coords):
            source = source.reindex({dim: self.data[dim].values for dim in self.dims})
            labels = pd.Series(source.transpose(*self.dims).values.ravel()[which])
            if labels.notna().all():
                return listed(source.name, labels.sort_values().to_numpy())
        if not self.coords:
            return listed("row", which)
        places = [
            "(" + ", ".join(f"{name}={label(self.table[name][i])}" for name in self.coords) + ")"
            for i in which[:MOST_LISTED]
        ]
        more = len(which) - len(places)
        return ", ".join(places) + (f" and {more} more" if more else "")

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

        A coordinate named like one of the `columns`, or `reserved`, gets the suffix ``_coord``,
        and one whose name NetCDF forbids is respelt.
        """
        present = {fold(name) for name in self.table}
        layers = {
            role: find_name(name, self.table)
            for role, name in [("groups", groups), ("time", time), ("area", self.area)]
            if name and fold(name) in present
        }
        places = [*self.dims, *self.coords, *filter(None, [polygon_name(self.data)])]
        names = _output_names([*places, *layers.values()], [*columns, *reserved])
        result = xr.Dataset(attrs={role: names[name] for role, name in layers.items()})
        for name, new_name in names.items():
            if name in self.data.variables:
                variable = self.data[name].variable
                attrs = variable.attrs | ({"long_name": name} if writable(name) != name else {})
                dims = [names.get(str(dim), dim) for dim in variable.dims]
                result.coords[new_name] = (dims, variable.values, attrs)
        for name, values in columns.items():
            result[name] = [names[dim] for dim in self.dims], self.spread(values, which).values
        if self.coords and "crs" in self.data[self.coords[0]].attrs:
            result.attrs["crs"] = self.data[self.coords[0]].attrs["crs"]  # rioxarray looks here
        return result


def with_a_dimension(data: xr.Dataset) -> xr.Dataset:
    """A selected row, which has no dimension left, as a table of one row under its coordinates."""
    if data.dims:
        return data
    return data.expand_dims([name for name in data.coords if name != polygon_name(data)] or "row_")


def writable(name: str) -> str:
    """A name that NetCDF accepts: no slash or control character, and no sign in front."""
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", name).strip()
    return name if re.match(r"\w|[^\x00-\x7f]", name) else f"_{name}"


def _output_names(names: Sequence[str], taken: Sequence[str]) -> dict[str, str]:
    renamed: dict[str, str] = {}
    for name in dict.fromkeys(names):
        new_name = writable(name)
        while new_name in (*taken, *renamed.values()) or (new_name != name and new_name in names):
            new_name += "_coord"
        renamed[name] = new_name
    return renamed


def _without_other_dims(data: xr.Dataset, names: Sequence[str], allowed: set[str]) -> xr.Dataset:
    """Drop dimensions of length 1, such as a raster's band, and refuse longer ones."""
    for name in names:
        for dim in set(data.variables[name].dims) - allowed:
            if data.sizes[dim] > 1:
                raise DataError(
                    f"{name!r} has an extra dimension, {dim!r}. Pick one slice with "
                    f"data.isel({dim}=0); give time={dim!r} for repeated surveys of one area; "
                    f"or groups={dim!r} for separate fields."
                )
            data = data.isel({dim: 0})
    return data


def _column(variable: xr.Variable, sizes: dict[str, int]) -> pd.Series:
    """A variable broadcast to `sizes` and flattened, as numbers, tidy text or a factor."""
    values = np.asarray(variable.values)
    if values.dtype.kind == "S":
        values = values.astype(str)
    if variable.dims != tuple(sizes):
        values = xr.Variable(variable.dims, values).set_dims(sizes).values
    values = values.ravel()
    column = pd.Series(values, dtype=object if values.dtype.kind in "OUT" else None)
    levels = variable.attrs.get("levels", getattr(variable.dtype, "categories", None))
    if levels is not None:
        levels = list(np.atleast_1d(levels))
        if column.dropna().isin(levels).all():
            ordered = variable.attrs.get("ordered", getattr(variable.dtype, "ordered", False))
            return column.astype(pd.CategoricalDtype(levels, bool(ordered)))
    for key in FILL_VALUES:  # saved fits can hold data that were never decoded
        if key in variable.attrs:
            column = column.mask(column.isin(np.atleast_1d(variable.attrs[key])))
    return as_text(column) if VERBATIM in variable.attrs else clean(column)
