"""GIS layers and columnar files, as frames that keep their geometry and CRS."""

from pathlib import Path

import pandas as pd

from qlbayes.errors import DataError, need
from qlbayes.reading.formats import choose

LAYERS = ("GeoPackage", "shapefile", "GeoJSON")
COLUMNAR = ("Parquet", "Feather")
_STYLES = "layer_styles"  # a table that QGIS adds to a GeoPackage


def read_layer(
    path: Path, shown: str, kind: str, layer: str | None, encoding: str | None
) -> pd.DataFrame:
    """The layer called `layer`, or the only one."""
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
    names = [name for name in geopandas.list_layers(path)["name"] if name != _STYLES]
    options = {"encoding": encoding} if encoding else {}
    return geopandas.read_file(path, layer=choose(shown, "layer", names, layer), **options)


def read_columnar(path: Path, kind: str) -> pd.DataFrame:
    """A Parquet or Feather table, with its geometry if it has one."""
    need("pyarrow", "parquet", f"Reading {kind}")
    from pyarrow import feather, parquet

    table = parquet.read_table(path) if kind == "Parquet" else feather.read_table(path)
    if b"geo" not in (table.schema.metadata or {}):
        return table.to_pandas()
    geopandas = need("geopandas", "geo", f"Reading {kind} with a geometry")
    return geopandas.read_parquet(path) if kind == "Parquet" else geopandas.read_feather(path)
