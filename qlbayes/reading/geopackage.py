"""Writing a Dataset as a layer that any GIS opens."""

import warnings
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
from qlbayes.errors import DataError, need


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
    table = with_a_dimension(data).to_dataframe()
    if len(data.dims) > 1:  # a lattice has cells that hold nothing
        table = table.dropna(how="all", subset=list(data.data_vars))
    table = table.reset_index()
    shapes, crs = _shapes(geopandas, data, table)
    table = table.drop(columns=polygon_name(data) or [])
    layer = geopandas.GeoDataFrame(table, geometry=shapes, crs=crs)
    # A GeoPackage keeps its own numbering and shapes in two columns, whose names must be free.
    own = {"FID": _free_name("fid", table), "GEOMETRY_NAME": _free_name("geom", table)}
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        draft = Path(folder) / "draft.gpkg"
        layer.to_file(draft, layer=target.stem, driver="GPKG", index=False, layer_options=own)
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


def _free_name(name: str, table: pd.DataFrame) -> str:
    while name in [str(column).lower() for column in table]:
        name += "_"
    return name
