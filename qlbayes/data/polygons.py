"""Where a Dataset keeps its polygons.

They are a coordinate of well-known text (WKT), so they follow the rows into selections, saved
fits, predictions and NetCDF files. A row with no polygon has an empty text.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.crs import as_crs

MARK = "polygons_in"  # the attribute that marks the coordinate; it holds their CRS, or ""
POLYGON_TYPES = (3, 6)  # shapely's codes for a polygon and a multipolygon
COLLECTION_TYPE = 7


def polygon_name(data: xr.Dataset) -> str | None:
    """The coordinate that holds the polygons, if there is one."""
    marked = (name for name, variable in data.variables.items() if MARK in variable.attrs)
    return next(map(str, marked), None)


def polygon_crs(data: xr.Dataset) -> str | None:
    name = polygon_name(data)
    return (data.variables[name].attrs[MARK] or None) if name else None


def with_polygons(data: xr.Dataset, dims: Sequence[str], texts: np.ndarray, crs: Any) -> xr.Dataset:
    """`data` with these polygons, in place of any that it has."""
    name = polygon_name(data) or "geometry"
    while name != polygon_name(data) and name in data.variables:
        name += "_"
    system = "" if crs is None else as_crs(crs).to_string()
    result = data.assign_coords({name: xr.Variable(dims, texts, {MARK: system})})
    result.encoding = dict(data.encoding)
    return result


def are_polygons(shapes: np.ndarray) -> np.ndarray:
    import shapely

    return np.isin(shapely.get_type_id(shapes), POLYGON_TYPES) & ~shapely.is_empty(shapes)


def without_scraps(shapes: np.ndarray) -> np.ndarray:
    """Each collection as its polygons, without the lines and points that clipping leaves."""
    import shapely

    shapes = shapes.copy()
    for k in np.flatnonzero(shapely.get_type_id(shapes) == COLLECTION_TYPE):
        parts = shapely.get_parts(shapely.get_parts(shapes[k]))
        if are_polygons(parts).any():
            shapes[k] = shapely.multipolygons(parts[are_polygons(parts)])
    return shapes


def as_texts(shapes: np.ndarray) -> np.ndarray:
    """shapely's polygons as WKT, with every digit. Any other shape becomes an empty text."""
    import shapely

    shapes = without_scraps(shapes)
    texts = shapely.to_wkt(shapes, rounding_precision=-1, output_dimension=2)
    return np.where(are_polygons(shapes), texts, "")


def as_shapes(texts: np.ndarray) -> np.ndarray:
    """The inverse of `as_texts`, with None for no polygon. Each distinct text is parsed once."""
    import shapely

    codes, distinct = pd.factorize(np.asarray(texts, dtype=object))
    shapes = shapely.from_wkt(np.where(distinct == "", np.array(None), distinct))
    return np.append(shapes, np.array(None))[codes]
