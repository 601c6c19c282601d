"""Writing a Dataset as a layer that any GIS opens."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.data.coordinates import find_coords, system_of
from qlbayes.data.dataset import has_positions
from qlbayes.data.polygons import as_shapes, polygon_crs, polygon_name
from qlbayes.data.rows import with_a_dimension
from qlbayes.data.spelling import keep_labels, zero_padded
from qlbayes.errors import DataError, need, warn


def write_geopackage(data: xr.Dataset, path: storage.PathLike) -> None:
    """Write a feature for each row: its polygon if the data have polygons, else its point."""
    geopandas = need("geopandas", "geo", "Writing a GeoPackage")
    target = storage.check_writable(path)
    if "draw" in data.dims:
        raise DataError(
            "A GeoPackage would repeat each shape for every draw. Leave the draws out with "
            '.drop_dims("draw"), or pick one with .isel(draw=0).'
        )
    if not data.data_vars:
        raise DataError("The Dataset has no variable to write.")
    data = keep_labels(data, dict.fromkeys(zero_padded(data), ()))
    table = with_a_dimension(data).to_dataframe()
    if len(data.dims) > 1:  # a lattice has cells that hold nothing
        table = table.dropna(how="all", subset=list(data.data_vars))
    table = table.reset_index()
    shapes, crs = _shapes(geopandas, data, table)
    table = _with_distinct_names(table.drop(columns=polygon_name(data) or []), data)
    layer = geopandas.GeoDataFrame(table, geometry=shapes, crs=crs)
    # A GeoPackage keeps its own numbering and shapes in two columns, whose names must be free.
    own = {"FID": _free_name("fid", table), "GEOMETRY_NAME": _free_name("geom", table)}
    name = re.sub(r"(?i)^(?=gpkg|sqlite_)", "layer_", target.stem)  # which the format reserves
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        draft = Path(folder) / "draft.gpkg"
        layer.to_file(draft, layer=name, driver="GPKG", index=False, layer_options=own)
        storage.write_atomically(target, draft.read_bytes())


def _shapes(geopandas: Any, data: xr.Dataset, table: pd.DataFrame) -> tuple[np.ndarray, Any]:
    """Each row's shape, and their CRS."""
    if polygons := polygon_name(data):
        return as_shapes(table[polygons].to_numpy()), polygon_crs(data)
    coords = find_coords(data, None) if has_positions(data, None) else ()
    if len(coords) != 2:
        raise DataError(
            "A GeoPackage needs polygons or two coordinates, and these rows have neither. Give the "
            "data as a GIS file or a GeoDataFrame, or write a table with .to_dataframe().to_csv()."
        )
    points = np.asarray(geopandas.points_from_xy(*(table[name] for name in coords)))
    placed = table[list(coords)].notna().all(axis=1)
    return np.where(placed, points, np.array(None)), system_of(data, coords)


def _with_distinct_names(table: pd.DataFrame, data: xr.Dataset) -> pd.DataFrame:
    """A GeoPackage ignores the case of names. Of two that clash, a variable keeps its own."""
    names: dict[str, str] = {}
    for name in sorted(table, key=lambda name: name not in data.data_vars):
        names[name] = _free_name(str(name), [*names.values(), "geometry"])
        if names[name] != str(name):
            warn(
                f"The name {name!r} is taken in a GeoPackage, so it is written as {names[name]!r}."
            )
    return table.rename(columns=names)


def _free_name(name: str, taken: Iterable[Any]) -> str:
    while name.lower() in [str(other).lower() for other in taken]:
        name += "_"
    return name
