"""Raster and NetCDF files, as Datasets of the values that they store."""

import sqlite3
import warnings
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from qlbayes.data.crs import axis_attributes
from qlbayes.data.packing import is_packed, outside_limits
from qlbayes.errors import DataError, need, warn

RASTERS = ("GeoTIFF", "ASCII grid")
_SCALE_TAGS = ("scale_factor", "add_offset")
_RANGE_TAGS = ("valid_range", "valid_min", "valid_max")
MOST_CODES = 10  # distinct values outside a valid range; more are measurements, and not codes


def empty_grid(names: Sequence[str], x: np.ndarray, y: np.ndarray) -> xr.Dataset:
    """A Dataset with only its two axes."""
    if len(names) != 2:
        raise DataError(f"A map has two axes, so coords must be two names; got {names!r}.")
    axes = {name: (name, values, {"axis": axis}) for name, values, axis in zip(names, (x, y), "XY")}
    return xr.Dataset(coords=axes)


def read_raster(path: Path | str, shown: str, kind: str, names: Sequence[str]) -> xr.Dataset:
    """Each band as it is stored, with the CF attributes that say how to decode it."""
    rasterio = need("rasterio", "geo", f"Reading {kind}")
    with rasterio.open(path) as raster:
        transform = raster.transform
        if transform.b or transform.d:
            raise DataError(f"{shown} is a rotated raster. Warp it to north-up first (gdalwarp).")
        x = transform.c + transform.a * (np.arange(raster.width) + 0.5)
        y = transform.f + transform.e * (np.arange(raster.height) + 0.5)
        data = empty_grid(names, x, y)
        if raster.crs:
            for axis, name in enumerate(names):
                data[name].attrs.update(axis_attributes(raster.crs.to_wkt(), axis))
        for band, description in enumerate(raster.descriptions, start=1):
            stored = raster.read(band, masked=True).astype(float).filled(np.nan)
            attrs = _packing(raster, band, stored, shown)
            if categories := _categories(raster, band):
                attrs |= {"flag_values": list(categories), "flag_meanings": [*categories.values()]}
            usable = description and description not in data.variables
            data[description if usable else f"band{band}"] = (tuple(names)[::-1], stored, attrs)
    return data


def _packing(raster: Any, band: int, stored: np.ndarray, shown: str) -> dict[str, Any]:
    """A band's scale and valid range. GDAL copies plain tags even as it converts the values."""
    tags = raster.tags() | raster.tags(band)
    attrs = {key: tags[key] for key in (*_SCALE_TAGS, *_RANGE_TAGS, "missing_value") if key in tags}
    scaling = raster.scales[band - 1], raster.offsets[band - 1]
    if scaling != (1, 0):
        return attrs | dict(zip(_SCALE_TAGS, scaling))
    is_float = np.dtype(raster.dtypes[band - 1]).kind == "f"
    if is_packed(xr.Variable((), 0, attrs)):
        stale = is_float
        fate = "ignored, as in GDAL" if stale else "applied, since the values are integers"
        warn(f"{shown} has a scale_factor or add_offset only as a plain tag. It is {fate}.")
    else:
        stale = (
            is_float and len(np.unique(stored[outside_limits(stored, stored, attrs)])) > MOST_CODES
        )
        if stale:
            warn(f"{shown} has many values outside its tag of the valid range, which is ignored.")
    return {key: tag for key, tag in attrs.items() if not stale or key == "missing_value"}


def _categories(raster: Any, band: int) -> dict[float, str]:
    """The name of each code, from the .aux.xml in which GDAL, QGIS and terra keep them."""
    beside = [name for name in raster.files if name.endswith(".aux.xml")]
    about = ElementTree.parse(beside[0]).find(f"PAMRasterBand[@band='{band}']") if beside else None
    if about is None:
        return {}
    names = {float(code): each.text for code, each in enumerate(about.iter("Category"))}
    fields = [{part.tag: part.text or "" for part in field} for field in about.iter("FieldDefn")]
    values = [k for k, field in enumerate(fields) if field["Name"].lower() in ("value", "id")]
    texts = [k for k, field in enumerate(fields) if field["Type"] == "2"]  # GDAL's code for text
    if values and texts:
        names = {
            float(row[values[0]].text or "nan"): row[texts[0]].text for row in about.iter("Row")
        }
    return {code: name for code, name in names.items() if name and name.strip()}


def raster_tables(path: Path) -> list[str]:
    """The names of the rasters in a GeoPackage."""
    query = (
        "SELECT table_name FROM gpkg_contents WHERE data_type IN ('tiles', '2d-gridded-coverage')"
    )
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
        return [name for (name,) in database.execute(query)]


def read_netcdf(path: Path, shown: str) -> xr.Dataset:
    """The file as xarray decodes it. Times in a calendar that numpy lacks stay numbers."""
    with xr.open_dataset(path, decode_times=False, decode_timedelta=False) as opened:
        data = opened.load()
    if "qlbayes_format" in data.attrs:
        raise DataError(f"{shown} is a saved result, not data. Open it with qb.load.")
    coder = xr.coders.CFDatetimeCoder(use_cftime=False)
    for name, variable in list(data.variables.items()):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", xr.SerializationWarning)
                decoded = coder.decode(variable, name)
                if decoded.dtype != variable.dtype:
                    data[name] = decoded.load()
        except (ValueError, OverflowError):  # such as "noleap", or "months since"
            continue
    return data
