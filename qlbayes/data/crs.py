"""Coordinate reference systems: where a Dataset keeps its own, and how points change system.

A CRS is the text attribute ``crs`` of the two coordinates, so it follows them into
selections, saved fits and predictions. pyproj is imported only for data that have one.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from qlbayes.errors import DataError, warn

if TYPE_CHECKING:
    from pyproj import CRS

DEGREE_UNITS = ("degrees_east", "degrees_north")
GPS = "EPSG:4326"  # WGS 84, which degrees of no stated datum are taken to be
MAPPING_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}  # the attributes of a grid mapping
SAME_POINT = 1e-3  # metres: two spellings of one system may round its constants differently
STRONG_STRETCH = 0.05  # of distances; the usual national and continental grids stay below it
FARTHEST_ORIGIN = 2e7  # metres: half way round the globe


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
    """Whether both give each place the same coordinates, however they are written."""
    return _same_system(as_crs(first), as_crs(second))


@lru_cache(maxsize=64)
def _same_system(first: "CRS", second: "CRS") -> bool:
    import pyproj

    if first.equals(second, ignore_axis_order=True):
        return True
    if first.is_bound and second.is_bound:  # each has its own shift to WGS 84
        shifts = [[one.value for one in crs.coordinate_operation.params] for crs in (first, second)]  # type: ignore[union-attr]
        if shifts[0] != shifts[1]:
            return False
    first, second = _unbound(first), _unbound(second)
    if first.is_geographic != second.is_geographic or not _same_datum(first, second):
        return False
    metres = 1e5 if first.is_geographic else first.axis_info[0].unit_conversion_factor
    points = _false_origin(first) + np.array([[1e5, 2e5], [-2e5, 1e5], [3e5, -1e5]]) / metres
    try:
        moved = pyproj.Transformer.from_crs(first, second, always_xy=True).transform(*points.T)
    except pyproj.exceptions.ProjError:
        return False
    return bool(np.abs(np.transpose(moved) - points).max() * metres < SAME_POINT)


def _unbound(crs: "CRS") -> "CRS":
    """Without the shift to WGS 84 that PROJ text may add."""
    return (crs.source_crs or crs) if crs.is_bound else crs


def _same_datum(first: "CRS", second: "CRS") -> bool:
    """PROJ text and CF name no datum but only its ellipsoid, so they agree with any on that."""
    if first.ellipsoid is None or second.ellipsoid is None:
        return False
    axes = [
        (ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre)
        for ellipsoid in (first.ellipsoid, second.ellipsoid)
    ]
    names = [str(crs.datum.name if crs.datum else "").lower() for crs in (first, second)]
    unnamed = any(word in name for name in names for word in ("unknown", "undefined", "not spec"))
    alike = first.datum == second.datum or len({n.removesuffix(" ensemble") for n in names}) == 1
    return (unnamed or alike) and np.allclose(axes[0], axes[1], rtol=0, atol=SAME_POINT)


def _false_origin(crs: "CRS") -> np.ndarray:
    """The coordinates of the projection's centre, in the unit of its axes."""
    parameters = crs.coordinate_operation.params if crs.coordinate_operation else []
    metres = [
        sum(
            float(one.value) * one.unit_conversion_factor
            for one in parameters
            if word in one.name.lower()
        )
        for word in ("easting", "northing")
    ]
    return np.divide(metres, crs.axis_info[0].unit_conversion_factor)


def is_placeholder(given: Any) -> bool:
    """Whether a system is what programs write where they know of none."""
    crs = as_crs(given)
    return crs.is_engineering or crs.name.lower().replace("_", " ").startswith("undefined geo")


def in_unit(given: Any, metres: float, unit: str) -> "CRS":
    """A projected system with its axes in another `unit`, which is so many `metres` long."""
    import pyproj

    crs = as_crs(given)
    if not crs.is_projected or np.isclose(metres, crs.axis_info[0].unit_conversion_factor, 1e-5):
        return crs
    whole = crs.to_json_dict()
    projected = whole.get("source_crs", whole)
    projected.pop("id", None)
    projected["name"] += f", in {unit}"
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": unit, "conversion_factor": metres}
    return pyproj.CRS.from_json_dict(whole)


def warn_if_distorted(points: np.ndarray, given: Any) -> None:
    """Compare a short step on the map with the same step on the ground, at the outermost points."""
    import pyproj

    crs = _unbound(as_crs(given))
    if not crs.is_projected or not len(points):
        return
    starts = points[np.concatenate([points.argmin(axis=0), points.argmax(axis=0)])]
    ends = starts + np.eye(2)[:, None] / crs.axis_info[0].unit_conversion_factor  # 1 m away
    projection = pyproj.Proj(crs)
    places = [projection(xy[:, 0], xy[:, 1], inverse=True) for xy in (starts, *ends)]
    ground = [pyproj.Geod(ellps="WGS84").inv(*places[0], *end)[2] for end in places[1:]]
    scales = 1 / np.ravel(ground)
    scale = scales[np.nan_to_num(np.abs(scales - 1)).argmax()]
    if abs(scale - 1) > STRONG_STRETCH:
        warn(
            f"At these sites {crs_name(crs)} distorts distances by a factor of up to {scale:.2f}, "
            f"and the range with them. Reproject the data to a local system such as UTM, or give "
            f"longitude and latitude."
        )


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


def grid_mapping_crs(data: xr.Dataset, metres: float = 1.0) -> "CRS | None":
    """The system in a CF grid mapping, which is where NetCDF files and rioxarray keep it.

    CF gives a false origin in the unit of the axes, which is so many `metres` long.
    """
    mappings = [
        variable.attrs for variable in data.variables.values() if MAPPING_KEYS & set(variable.attrs)
    ]
    if not mappings:
        return None
    import pyproj

    try:
        systems = [as_crs(pyproj.CRS.from_cf(_in_metres(one, metres))) for one in mappings]
    except (pyproj.exceptions.CRSError, KeyError):  # an incomplete mapping says nothing
        return None
    return systems[0] if all(same_crs(systems[0], other) for other in systems) else None


def _in_metres(mapping: dict, metres: float) -> dict:
    """A grid mapping with its false origin in metres, which some files use against CF's rule."""
    keys = [key for key in ("false_easting", "false_northing") if key in mapping]
    origin = {key: float(np.ravel(mapping[key])[0]) * metres for key in keys}
    return mapping | origin if all(abs(x) <= FARTHEST_ORIGIN for x in origin.values()) else mapping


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
