"""GIS layers and columnar files, as frames that keep their geometry and CRS."""

import struct
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from qlbayes.errors import DataError, need
from qlbayes.reading.formats import choose
from qlbayes.reading.grids import raster_tables, read_raster

LAYERS = ("GeoPackage", "shapefile", "GeoJSON")
COLUMNAR = ("Parquet", "Feather")
_STYLES = "layer_styles"  # a table that QGIS adds to a GeoPackage


def read_layer(
    path: Path,
    shown: str,
    kind: str,
    layer: str | None,
    encoding: str | None,
    *,
    axes: Sequence[str],
    has_crs: bool,
) -> pd.DataFrame | xr.Dataset:
    """The layer called `layer`, or the only one. `has_crs` says that the user states its system."""
    rasters = raster_tables(path) if kind == "GeoPackage" else []
    geopandas = need("geopandas", "geo", f"Reading a {kind}")
    if kind == "shapefile" and path.suffix.lower() != ".dbf":
        beside = {
            other.suffix.lower() for other in path.parent.iterdir() if other.stem == path.stem
        }
        absent = sorted({".shp", ".shx", ".dbf"} - beside)
        if absent:
            raise DataError(
                f"{shown} is part of a shapefile, but its {' and '.join(absent)} is not beside "
                f"it. Keep all the files of that name in one folder."
            )
    if kind == "shapefile":
        _refuse_cut_off(path, shown)
    try:
        names = [name for name in geopandas.list_layers(path)["name"] if name != _STYLES]
    except RuntimeError:  # GDAL opens no vector data in a GeoPackage that has only rasters
        if not rasters:
            raise
        names = []
    if layer in rasters or (rasters and not names):
        table = choose(shown, "layer", rasters, layer)
        return read_raster(f'GPKG:"{path}":{table}', shown, "a raster GeoPackage", axes)
    options = {"encoding": encoding} if encoding else {}
    frame = geopandas.read_file(path, layer=choose(shown, "layer", names, layer), **options)
    if has_crs and kind == "GeoJSON" and b'"crs"' not in path.read_bytes():
        return frame.set_crs(None, allow_override=True)  # WGS 84 is only the format's default
    return frame


def _refuse_cut_off(path: Path, shown: str) -> None:
    """Each part of a shapefile states its length. GDAL would read the lost shapes as empty."""
    for part in path.parent.iterdir():
        suffix = part.suffix.lower()
        if part.stem != path.stem or suffix not in (".shp", ".shx", ".dbf"):
            continue
        with part.open("rb") as file:
            head = file.read(28).ljust(28, b"\x7f")
        rows, header, width = struct.unpack_from("<IHH", head, 4)
        (words,) = struct.unpack_from(">I", head, 24)
        if part.stat().st_size < (header + rows * width if suffix == ".dbf" else 2 * words):
            raise DataError(
                f"{shown} is damaged: its {suffix} file is cut off, and shorter than its header "
                f"says. Copy or export it again."
            )


def read_columnar(path: Path, kind: str) -> pd.DataFrame:
    """A Parquet or Feather table, with its geometry if it has one."""
    need("pyarrow", "parquet", f"Reading {kind}")
    from pyarrow import feather, parquet

    table = parquet.read_table(path) if kind == "Parquet" else feather.read_table(path)
    if b"geo" not in (table.schema.metadata or {}):
        return table.to_pandas()
    geopandas = need("geopandas", "geo", f"Reading {kind} with a geometry")
    return geopandas.read_parquet(path) if kind == "Parquet" else geopandas.read_feather(path)
