"""Which variables of a Dataset are its coordinates, and what they are measured in."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from qlbayes.data.crs import (
    DEGREE_UNITS,
    GPS,
    MAPPING_KEYS,
    as_crs,
    axis_attributes,
    crs_name,
    crs_of,
    grid_mapping_crs,
    in_unit,
    is_placeholder,
    same_crs,
)
from qlbayes.data.values import find_name, fold
from qlbayes.errors import DataError, warn

Coords = Sequence[str] | None

PLANAR = "1"  # the CF unit of a plain number: the user has said that these are not degrees
_LONGITUDE = {"lon", "long", "lng", "longitude", "longitud"}
_LATITUDE = {"lat", "latitude", "latitud"}
# The names, or CF's standard names, of a grid's axes.
_ACROSS = _LONGITUDE | {"x", "col", "easting", "rlon", "grid_longitude", "projection_x_coordinate"}
_UP = _LATITUDE | {"y", "row", "northing", "rlat", "grid_latitude", "projection_y_coordinate"}
_METRES_IN = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometres", "kilometer", "kilometers"], 1000.0),
    **dict.fromkeys(["cm", "centimetre", "centimetres", "centimeter", "centimeters"], 0.01),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["mi", "mile", "miles"], 1609.344),
    **dict.fromkeys(["us survey foot", "us survey feet"], 1200 / 3937),
}


def as_names(coords: Sequence[str]) -> list[str]:
    return [coords] if isinstance(coords, str) else list(coords)


def resolve_coords(coords: Sequence[str], columns: Iterable[Any]) -> tuple[str, ...]:
    """The user's names for the coordinates, as they are spelt among `columns`."""
    names = tuple(find_name(name, columns) for name in as_names(coords))
    if len(names) not in (1, 2) or len(set(names)) < len(names):
        raise DataError(f"coords must name two different columns (one for a transect): {coords!r}.")
    return names


def find_coords(data: xr.Dataset, coords: Coords) -> tuple[str, ...]:
    """The names of the coordinates, horizontal first: as given, as marked, or by dimension."""
    if coords is not None:
        return resolve_coords(coords, data.variables)
    by_axis = {variable.attrs.get("axis"): str(name) for name, variable in data.variables.items()}
    marked = tuple(by_axis[axis] for axis in "XY" if axis in by_axis)
    if len(marked) == 2 or (marked and len(data.dims) != 2):
        return marked
    dims = [str(dim) for dim in data.dims if dim in data.coords]
    names = {dim: {fold(dim), data[dim].attrs.get("standard_name")} for dim in dims}
    across = [dim for dim in dims if names[dim] & _ACROSS]
    up = [dim for dim in dims if names[dim] & _UP]
    if len(across) == len(up) == 1:
        return across[0], up[0]
    if len(dims) == len(data.dims) == 2 and all(data[dim].dtype.kind in "iuf" for dim in dims):
        return tuple(sorted(dims))
    raise DataError(
        "The Dataset does not mark two coordinates with values. Name them, such as "
        f'coords=("x", "y") (on the command line, --coords X Y). '
        f"It has: {', '.join(map(str, data.variables))}."
    )


def mark_coords(data: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """A shallow copy in which just `names` are marked as axes, with any CRS that the data give."""
    data = data.set_coords(names).copy()
    for name, variable in data.variables.items():
        if name in names:
            variable.attrs["axis"] = "XY"[names.index(str(name))]
        elif variable.attrs.get("axis") in ("X", "Y"):
            del variable.attrs["axis"]
    crs = _stated_crs(data, names)
    if crs is not None:
        for axis, name in enumerate(names):
            data[name].attrs = axis_attributes(crs, axis) | data[name].attrs
            data[name].attrs["crs"] = axis_attributes(crs, axis)["crs"]
    return data


def _stated_crs(data: xr.Dataset, names: Sequence[str]) -> Any:
    """The CRS of the whole Dataset, unless the coordinates `names` are plainly in another."""
    if len(names) != 2:
        return None
    metres = metres_per_unit(data, names)
    crs = grid_mapping_crs(data, metres or 1.0)
    marked = any("crs" in variable.attrs for variable in data.coords.variables.values())
    if crs is None and not marked and "crs" in data.attrs:
        try:
            crs = as_crs(data.attrs["crs"])
        except DataError:  # free text, such as "local grid"
            return None
    if crs is None or any(data[name].ndim > 1 for name in names):
        return None
    if crs.is_geographic:
        return crs if _could_be_degrees(data, names) else None
    if declared_degrees(data, names):
        return None
    scaled = _in_own_unit(crs, data, names)
    are_axes = all(name in data.dims or "standard_name" in data[name].attrs for name in names)
    return scaled if are_axes or scaled == crs else None


def _in_own_unit(crs: Any, data: xr.Dataset, names: Sequence[str]) -> Any:
    """A system in the unit that the coordinates state, such as km."""
    metres = metres_per_unit(data, names)
    return in_unit(crs, metres, data[names[0]].attrs["units"]) if metres else as_crs(crs)


def declare(data: xr.Dataset, names: Sequence[str], degrees: bool | None, crs: Any) -> None:
    """Write into the coordinates' attributes what the user says that they are."""
    if crs is not None:
        _declare_crs(data, names, crs)
    known = crs_of(data, names)
    if degrees and known and not as_crs(known).is_geographic:
        raise DataError(
            f"The coordinates are in {crs_name(known)}, which is not in degrees. "
            f"Leave out degrees=True."
        )
    if degrees is not None and (not known or as_crs(known).is_geographic):
        for name, unit in zip(names, DEGREE_UNITS):
            data[name].attrs.pop("standard_name", None)
            data[name].attrs["units"] = unit if degrees else PLANAR
    refuse_latitude_first(data, names)


def _declare_crs(data: xr.Dataset, names: Sequence[str], crs: Any) -> None:
    if len(names) != 2:
        raise DataError("crs= needs two coordinates. For a transect, leave it out.")
    known = crs_of(data, names)
    if known and is_only_assumed(known, _could_be_degrees(data, names)):
        known = None
    elif not known or (metres_per_unit(data, names) or 1) > 1:
        crs = _in_own_unit(crs, data, names)  # axes in km stay so
    if known and not same_crs(known, crs):
        raise DataError(
            f"The data say that they are in {crs_name(known)}, not {crs_name(crs)}. crs= states "
            f"a system and does not convert: leave it out."
        )
    for axis, name in enumerate(names):
        data[name].attrs.update(axis_attributes(crs, axis))
    for variable in data.variables.values():  # a grid mapping would overrule it at each use
        if MAPPING_KEYS & set(variable.attrs):
            wkt = as_crs(crs).to_wkt()
            variable.attrs.update(crs_wkt=wkt, spatial_ref=wkt)


def is_only_assumed(crs: Any, could_be_degrees: bool) -> bool:
    """Whether a file's system is a placeholder, or a default that its coordinates rule out."""
    return is_placeholder(crs) or (as_crs(crs).is_geographic and not could_be_degrees)


def declared_degrees(data: xr.Dataset, names: Sequence[str]) -> bool:
    """Whether the coordinates' CF attributes say that they are longitude and latitude."""
    attributes = [data.variables[name].attrs for name in names]
    said = [f"{one.get('units', '')} {one.get('standard_name', '')}".lower() for one in attributes]
    if not names or not all("degree" in text or "itude" in text for text in said):
        return False
    if len(names) < 2 or any(word in said[0] for word in ("north", "_n", "latitude")):
        raise DataError("Give coordinates in degrees as coords=(longitude, latitude).")
    return True


def system_of(data: xr.Dataset, names: Sequence[str]) -> str | None:
    """The CRS in which to reproject the coordinates: their own, or WGS 84 for plain degrees."""
    known = crs_of(data, names)
    return known or (
        GPS if declared_degrees(data, names) and not _is_rotated(data, names) else None
    )


def _is_rotated(data: xr.Dataset, names: Sequence[str]) -> bool:
    return data[names[0]].attrs.get("standard_name") == "grid_longitude"


def metres_per_unit(data: xr.Dataset, names: Sequence[str]) -> float | None:
    """The length of the coordinates' unit, if they state a known one or a multiple: "100 km"."""
    unit = fold(data[names[0]].attrs.get("units", "")).replace("_", " ")
    multiple = re.match(r"(\d+\.?\d*(?:e[-+]?\d+)?) ?[*.]? ?", unit)
    metres = _METRES_IN.get(unit[multiple.end() :] if multiple else unit)
    return metres * float(multiple[1]) if metres and multiple else metres


def refuse_latitude_first(data: xr.Dataset, names: Sequence[str]) -> None:
    """Degrees in the wrong order would be projected at the wrong latitude."""
    if not declared_degrees(data, names):
        return
    first, second = (_words(name) for name in names)
    by_name = (first & _LATITUDE and not first & _LONGITUDE) or (
        second & _LONGITUDE and not second & _LATITUDE
    )
    by_letter = "y" in first and "x" in second
    if by_name or by_letter:
        raise DataError(
            f"The degrees are given as ({names[0]}, {names[1]}), but the order is (longitude, "
            f"latitude). Use coords=({names[1]!r}, {names[0]!r})."
        )


def warn_if_named_like_degrees(data: xr.Dataset, names: Sequence[str]) -> None:
    """Names alone never decide that coordinates are degrees."""
    words = {word for name in names for word in _words(name)}
    named = len(names) == 2 and words & _LONGITUDE and words & _LATITUDE
    undeclared = not any(
        {"units", "standard_name"} & set(data.variables[name].attrs) for name in names
    )
    if not (named and undeclared):
        return
    longitude_first = names if _words(names[0]) & _LONGITUDE else names[::-1]
    if _could_be_degrees(data, longitude_first):
        warn(
            f"The coordinates {names[0]!r} and {names[1]!r} are named like degrees, but are used "
            "as plain planar numbers. Say which they are with degrees=True or degrees=False in "
            "qb.read or qb.from_frame (on the command line, --degrees or --no-degrees)."
        )


def _could_be_degrees(data: xr.Dataset, names: Sequence[str]) -> bool:
    """Whether most values lie within the bounds of longitude and latitude, in that order."""
    return all(
        data[name].dtype.kind in "iuf" and np.mean(np.abs(data[name].values) > bound) < 0.5
        for name, bound in zip(names, (360, 90))
    )


def _words(name: object) -> set[str]:
    """The words of a name such as ``decimalLatitude`` or ``GPS.lat_dd``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return set(re.findall(r"[^\W\d_]+", fold(spaced)))
