"""Raster and NetCDF files, as Datasets of the values that they store."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from qlbayes.data.crs import axis_attributes
from qlbayes.errors import DataError, need

RASTERS = ("GeoTIFF", "ASCII grid")
_CF_TAGS = ("valid_range", "valid_min", "valid_max", "missing_value", "scale_factor", "add_offset")


def empty_grid(names: Sequence[str], x: np.ndarray, y: np.ndarray) -> xr.Dataset:
    """A Dataset with only its two axes."""
    if len(names) != 2:
        raise DataError(f"A map has two axes, so coords must be two names; got {names!r}.")
    axes = {name: (name, values, {"axis": axis}) for name, values, axis in zip(names, (x, y), "XY")}
    return xr.Dataset(coords=axes)


def read_raster(path: Path, shown: str, kind: str, names: Sequence[str]) -> xr.Dataset:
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
            tags = raster.tags() | raster.tags(band)
            attrs = {key: tags[key] for key in _CF_TAGS if key in tags}
            scale = raster.scales[band - 1]
            offset = raster.offsets[band - 1]
            if (scale, offset) != (1, 0):
                attrs |= {"scale_factor": scale, "add_offset": offset}
            stored = raster.read(band, masked=True).astype(float).filled(np.nan)
            usable = description and description not in data.variables
            data[description if usable else f"band{band}"] = (tuple(names)[::-1], stored, attrs)
    return data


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
