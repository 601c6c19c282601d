"""Give each band of a raster that rioxarray opened as one array its own scale and fill value.

rioxarray describes all bands together: in ``scales`` and ``offsets`` where they differ, and on
the Dataset itself after ``to_dataset("band")``.
"""

from collections.abc import Collection, Hashable
from typing import Any

import xarray as xr

from qlbayes.errors import DataError

_BY_BAND = {"scales": "scale_factor", "offsets": "add_offset"}
_SHARED = ("_FillValue", "scale_factor", "add_offset", "valid_range", *_BY_BAND)


def with_band_attributes(data: xr.Dataset, names: Collection[Hashable]) -> xr.Dataset:
    """`data` with the CF attributes of each of the variables `names` on that variable."""
    if "spatial_ref" not in data.variables:
        return data
    shared = {key: data.attrs[key] for key in _SHARED if key in data.attrs}
    result = data.copy()
    result.attrs = {key: value for key, value in data.attrs.items() if key not in shared}
    for name in set(names) & set(data.data_vars):
        attrs = dict(data[name].attrs)
        if shared and not attrs:
            if _are_bands(data):
                attrs = dict(shared)
            elif _changes_values(shared):
                raise _unknown_band(name)
        for plural, singular in _BY_BAND.items():
            if isinstance(attrs.get(plural), tuple):
                by_band = attrs.pop(plural)
                attrs[singular] = by_band[_band_of(data, name, len(by_band))]
        result[name].attrs = attrs
    return result


def _are_bands(data: xr.Dataset) -> bool:
    """Whether the variables could all have come from one array."""
    return len({(band.dims, band.dtype) for band in data.data_vars.values()}) == 1


def _changes_values(attrs: dict[str, Any]) -> bool:
    scaling = (attrs.get("scale_factor", 1), attrs.get("add_offset", 0))
    return scaling != (1, 0) or any(key in attrs for key in _BY_BAND)


def _band_of(data: xr.Dataset, name: Hashable, bands: int) -> int:
    """A variable's position among the file's bands: by its description, its number or its place."""
    descriptions = data[name].attrs.get("long_name", data.attrs.get("long_name"))
    if isinstance(descriptions, tuple) and name in descriptions:
        return descriptions.index(name)
    if len(data.data_vars) == 1 and "band" in data.coords and data["band"].size == 1:
        return int(data["band"].item()) - 1
    if len(data.data_vars) == bands and not data[name].attrs:
        return list(data.data_vars).index(name)
    raise _unknown_band(name)


def _unknown_band(name: Hashable) -> DataError:
    return DataError(
        f"The raster's values are stored with a scale, and it is not clear which one is that of "
        f"{name!r}. Open the file with qb.read, or with mask_and_scale=True in rioxarray."
    )
