"""Tables of other libraries, GeoPandas and polars among them, as plain pandas frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.coordinates import Coords, as_names, is_only_assumed
from qlbayes.data.polygons import are_polygons, as_texts, with_polygons, without_scraps
from qlbayes.data.values import fold
from qlbayes.errors import DataError, warn

# How far a column may lie from the geometry and still be its rounded copy.
ROUNDED_SHARE = 1e-3  # of the map's width
ROUNDED_DEGREES = 0.006  # two decimals


@dataclass(frozen=True)
class Located:
    """A plain frame, with the coordinate columns and the CRS that its geometry gave."""

    frame: pd.DataFrame
    coords: Coords
    crs: Any = None


def as_pandas(table: Any) -> pd.DataFrame:
    """A pandas frame as it is, and a polars or Arrow table converted."""
    if isinstance(table, pd.DataFrame):
        return table
    library = type(table).__module__.split(".")[0]
    if library == "polars" and type(table).__name__ in ("DataFrame", "LazyFrame"):
        table = table.lazy().collect()
        return pd.DataFrame({column.name: _from_polars(column) for column in table})
    if library == "pyarrow" and hasattr(table, "column_names"):
        return table.to_pandas()
    raise DataError(
        f"The data must be an xarray.Dataset or a pandas or polars DataFrame, not a "
        f"{type(table).__name__}. For a file, use qb.read(path, coords=...)."
    )


def _from_polars(column: Any) -> Any:
    """One column, without the pyarrow that polars' own conversion needs."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    values = column.to_numpy()
    return values if values.ndim == 1 else column.to_list()


def with_columns_from_index(table: Any, names: Sequence[str]) -> Any:
    """A pandas frame with its index as columns, if that holds one of `names`."""
    if not isinstance(table, pd.DataFrame):
        return table
    levels = [name for name in table.index.names if name is not None and name not in table]
    return table.reset_index(levels) if set(levels) & set(names) else table


def has_geometry(table: Any) -> bool:
    return hasattr(table, "set_geometry") and bool(getattr(table, "active_geometry_name", None))


def without_assumed_crs(frame: Any) -> Any:
    """A GeoDataFrame without a CRS that is only a placeholder or a default."""
    could_be_degrees = not (np.abs(frame.total_bounds) > [360, 90, 360, 90]).any()
    if frame.crs is not None and is_only_assumed(frame.crs, could_be_degrees):
        return frame.set_crs(None, allow_override=True)
    return frame


def without_geometry(frame: Any, coords: Coords) -> Located:
    """A GeoDataFrame as a plain frame. Its CRS holds for columns that repeat its geometry."""
    plain = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    columns = {fold(name): name for name in plain.columns}
    names = as_names(coords or ("x", "y"))
    if all(fold(name) in columns for name in names):
        given = plain[[columns[fold(name)] for name in names]]
        given = given.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if coords is not None:
            return Located(plain, coords, _crs_of_columns(frame, given, names))
    if len(names) != 2:
        raise DataError(f"A geometry has two coordinates, so coords must be two names: {coords!r}.")
    if any(fold(name) in columns for name in names):
        names = ["geometry_x", "geometry_y"]
    plain[names] = _positions(frame)
    return Located(plain, names, frame.crs)


def keep_polygons(data: xr.Dataset, frame: Any, crs: Any = None) -> xr.Dataset:
    """The rows of `frame` with its polygons, if it has any. `crs` serves if it states none."""
    if not has_geometry(frame) or not are_polygons(without_scraps(frame.geometry.to_numpy())).any():
        return data
    return with_polygons(
        data, list(map(str, data.dims)), as_texts(frame.geometry.to_numpy()), frame.crs or crs
    )


def _positions(frame: Any) -> np.ndarray:
    """Each row's point or centroid; NaN where it has no geometry."""
    import shapely

    shapes = without_scraps(frame.geometry.to_numpy())
    extended = (shapely.get_num_coordinates(shapes) > 1) & ~are_polygons(shapes)
    if extended.any():
        kinds = ", ".join(sorted(set(frame.geom_type[extended])))
        warn(
            f"{extended.sum():,} rows are not points ({kinds}). Each is placed at its centroid, "
            f"and distances are measured between centroids."
        )
    return shapely.bounds(shapely.centroid(shapes))[:, :2]


def _crs_of_columns(frame: Any, given: np.ndarray, names: list[str]) -> Any:
    """The frame's CRS if the columns `given` are in it; plot numbers, for example, are not."""
    if frame.crs is None or len(names) != 2:
        return None
    if _lie_on_geometry(frame, given):
        return frame.crs
    if frame.crs.is_geographic and _lie_on_geometry(frame, given[:, ::-1]):
        raise DataError(
            f"By the geometry, {names[0]!r} is the latitude, but the order is (longitude, "
            f"latitude). Use coords=({names[1]!r}, {names[0]!r})."
        )
    return None


def _lie_on_geometry(frame: Any, points: np.ndarray) -> bool:
    """Whether most points lie within their own row's bounding box, up to rounding."""
    bounds = frame.geometry.bounds.to_numpy()
    known = np.isfinite(bounds).all(axis=1) & np.isfinite(points).all(axis=1)
    if not known.any():
        return False
    low = bounds[known, :2]
    high = bounds[known, 2:]
    slack = ROUNDED_SHARE * np.max(high.max(axis=0) - low.min(axis=0))
    slack = max(slack, ROUNDED_DEGREES if frame.crs.is_geographic else 0.5)
    inside = (points[known] >= low - slack) & (points[known] <= high + slack)
    return bool(inside.all(axis=1).mean() > 0.5)
