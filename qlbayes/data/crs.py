"""Coordinate reference systems: where a Dataset keeps its own, and how points change system.

A CRS is the text attribute ``crs`` of the two coordinates, so it follows them into
selections, saved fits and predictions. pyproj is imported only for data that have one.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from qlbayes.errors import DataError

if TYPE_CHECKING:
    from pyproj import CRS

DEGREE_UNITS = ("degrees_east", "degrees_north")
GPS = "EPSG:4326"  # WGS 84, which degrees of no stated datum are taken to be


def as_crs(given: Any) -> "CRS":
    """The horizontal system of an EPSG code, WKT, PROJ text or a library's CRS object."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise DataError(
            f"{str(given)[:80]!r} is not a known coordinate system. Give an EPSG code, such as "
            f"crs=4326 for GPS degrees or crs=32631 for UTM zone 31N."
        ) from None
    return crs.sub_crs_list[0] if crs.is_compound else crs


def crs_name(given: Any) -> str:
    """A system as people know it, such as ``WGS 84 / UTM zone 31N (EPSG:32631)``."""
    crs = as_crs(given)
    authority = crs.to_authority(min_confidence=100)
    return f"{crs.name} ({':'.join(authority)})" if authority else crs.name


def same_crs(first: Any, second: Any) -> bool:
    return as_crs(first).equals(as_crs(second), ignore_axis_order=True)


def axis_attributes(given: Any, axis: int) -> dict[str, str]:
    """The attributes that put the horizontal (0) or vertical (1) coordinate in a system."""
    crs = as_crs(given)
    if crs.is_geographic and not np.isclose(crs.axis_info[0].unit_conversion_factor, np.pi / 180):
        raise DataError(
            f"{crs_name(crs)} measures angles in {crs.axis_info[0].unit_name}, not degrees. "
            f"Reproject the data first, for example to {GPS}."
        )
    units = DEGREE_UNITS[axis] if crs.is_geographic else crs.axis_info[0].unit_name
    authority = crs.to_authority(min_confidence=100)
    return {"units": units, "crs": ":".join(authority) if authority else crs.to_wkt()}


def crs_of(data: xr.Dataset, coords: Sequence[str]) -> str | None:
    """The system of the marked coordinates `coords`, if it is known."""
    return data[coords[0]].attrs.get("crs") if len(coords) == 2 else None


def grid_mapping_crs(data: xr.Dataset) -> "CRS | None":
    """The system in a CF grid mapping, which is where NetCDF files and rioxarray keep it."""
    mappings = [
        variable.attrs
        for variable in data.variables.values()
        if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(variable.attrs)
    ]
    if not mappings:
        return None
    import pyproj

    try:
        systems = [as_crs(pyproj.CRS.from_cf(attributes)) for attributes in mappings]
    except (pyproj.exceptions.CRSError, KeyError):  # an incomplete mapping says nothing
        return None
    return systems[0] if all(same_crs(systems[0], other) for other in systems) else None


def reproject(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """Points of shape (n, 2), easting or longitude first, in the system `target`."""
    import pyproj

    if same_crs(source, target):
        return points
    refusal = (
        f"The sites cannot be moved from {crs_name(source)} to {crs_name(target)}. "
        f"Check that the coordinates really are in the first, and horizontal before vertical."
    )
    try:
        transformer = pyproj.Transformer.from_crs(as_crs(source), as_crs(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise DataError(refusal) from None
    known = np.isfinite(points).all(axis=1)
    moved = np.full(points.shape, np.nan)
    east, north = points[known].T
    moved[known] = np.column_stack(transformer.transform(east, north))
    if not np.isfinite(moved[known]).all():
        raise DataError(refusal)
    return moved
