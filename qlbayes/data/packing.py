"""Stored raster values to real ones, by the CF conventions (sections 2.5.1 and 8.1).

real = stored * scale_factor + add_offset. Fill values, valid ranges and the user's codes all
refer to the stored numbers. Files and objects in memory take this same path.
"""

import re

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.codes import Missing, is_code, is_coded_cell, suspected_code, written
from qlbayes.data.values import tidy
from qlbayes.errors import DataError, warn

FILL_VALUES = ("_FillValue", "missing_value", "nodata")  # attributes that name a missing value
_SCALING = ("scale_factor", "add_offset")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_DECODED = (*FILL_VALUES, *_SCALING, *_LIMITS, "_Unsigned")
ROUNDING = 1e-6  # relative error of a value that was unpacked in float32


def decode(data: xr.Dataset, missing: Missing = (), *, from_file: bool = False) -> xr.Dataset:
    """`data` in real values, with NaN for every kind of no-data. Doing it twice changes nothing."""
    result = data.copy()
    for name, variable in data.variables.items():
        is_axis = name in data.indexes
        codes = () if is_axis else missing
        if variable.dtype.kind in "iuf" and (len(codes) or set(_DECODED) & set(variable.attrs)):
            if not is_axis or set(_SCALING) & set(variable.attrs):
                if not from_file:
                    _warn_if_attributes_may_be_stale(str(name), variable)
                result[name] = _decode_numbers(variable, codes)
        elif len(codes) and variable.dtype.kind in "OUS":
            coded = is_coded_cell(pd.Series(variable.values.ravel()), codes).to_numpy()
            result[name] = variable.where(~coded.reshape(variable.shape))
        if "flag_meanings" in variable.attrs and not is_axis:
            result[name] = _with_categories(result[name].variable)
    lost = set(data.coords) - set(result.coords)
    return result.set_coords(lost) if lost else result


def _with_categories(variable: xr.Variable) -> xr.Variable:
    """Codes as a factor, if CF's flags (section 3.5) give each of them a name."""
    attrs = dict(variable.attrs)
    codes = _numbers(attrs.pop("flag_values", []))
    meanings = attrs.pop("flag_meanings")
    names = [tidy(name) for name in (meanings.split() if isinstance(meanings, str) else meanings)]
    if variable.dtype.kind not in "iuf" or not len(names) == len(codes) == len(set(codes)):
        return variable
    position = pd.Index(codes).get_indexer(variable.values.ravel()).reshape(variable.shape)
    if "flag_masks" in attrs or ((position < 0) & variable.notnull().values).any():
        return variable
    cells = np.array([*names, np.nan], dtype=object)[position]
    return xr.Variable(variable.dims, cells, attrs | {"levels": list(dict.fromkeys(names))})


def is_packed(variable: xr.Variable) -> bool:
    """Whether a scale or an offset is still to be applied."""
    return _scaling(variable.attrs) != (1, 0)


def refuse_packed_codes(name: str, variable: xr.Variable) -> None:
    """Refuse an undeclared no-data code that scaling has disguised, as -9999 becomes -99.99."""
    if variable.dtype.kind != "f" or _scaling(variable.encoding) == (1, 0):
        return
    stored = _repack(variable.values, variable.encoding)
    code = suspected_code(stored.ravel())
    if code is not None:
        raise DataError(
            f"{name!r} is stored as {written(code)} in {np.sum(stored == code):,} cells, far from "
            f"its other values: it looks like a code for missing. Use qb.read(..., "
            f"missing=[{written(code)}]), or set those cells to NaN."
        )


def _decode_numbers(variable: xr.Variable, missing: Missing) -> xr.Variable:
    real = _unpack(variable)
    values = real.values
    stored = _repack(values, real.encoding)
    absent = outside_limits(stored, values, variable.attrs)
    fills = [fill for key in FILL_VALUES for fill in _numbers(variable.attrs.get(key, []))]
    absent |= is_code(stored, fills)
    for code in missing:
        coded = is_code(stored, [code])
        if not coded.any() and stored is not values:  # then it may be given as it is shown
            coded = np.isclose(values, pd.to_numeric(code, errors="coerce"), rtol=ROUNDING, atol=0)
        absent |= coded
    if absent.any():
        values = np.where(absent, np.nan, values)
    attrs = {key: value for key, value in variable.attrs.items() if key not in _DECODED}
    scale, offset = _scaling(real.encoding)
    encoding = {} if (scale, offset) == (1, 0) else dict(zip(_SCALING, (scale, offset)))
    return xr.Variable(variable.dims, values, attrs, encoding)


def _unpack(variable: xr.Variable) -> xr.Variable:
    """Let xarray apply what is still among the attributes; it moves that to the encoding."""
    attrs = {key: variable.attrs[key] for key in ("_Unsigned",) if key in variable.attrs}
    if is_packed(variable):
        attrs |= dict(zip(_SCALING, _scaling(variable.attrs)))
    if not attrs:
        return variable
    if variable.dtype.kind == "f":
        attrs.pop("_Unsigned", None)
    elif "_Unsigned" in attrs and "_FillValue" in variable.attrs:  # which is then signed too
        attrs["_FillValue"] = variable.attrs["_FillValue"]
    packed = xr.Dataset({"values": (variable.dims, variable.values, attrs)})
    return xr.decode_cf(packed)["values"].variable


def _scaling(attributes: dict) -> tuple[float, float]:
    """The scale and the offset among some attributes, or in an encoding."""
    (scale,) = _numbers(attributes.get("scale_factor", 1))[:1] or [1.0]
    (offset,) = _numbers(attributes.get("add_offset", 0))[:1] or [0.0]
    return scale or 1.0, offset


def _repack(values: np.ndarray, encoding: dict) -> np.ndarray:
    """The numbers as they were stored; those that are whole up to rounding are made whole."""
    scale, offset = _scaling(encoding)
    if (scale, offset) == (1, 0):
        return values
    stored = (values.astype(float) - offset) / scale
    slack = ROUNDING * (np.abs(stored) + abs(offset / scale))
    single = stored.astype(np.float32).astype(float)
    return np.where(np.abs(stored - np.rint(stored)) <= slack, np.rint(stored), single)


def outside_limits(stored: np.ndarray, real: np.ndarray, attrs: dict) -> np.ndarray:
    """Which cells lie outside the valid range."""
    limits = _numbers(attrs.get("valid_range", []))
    if len(limits) != 2:
        lowest = _numbers(attrs.get("valid_min", [])) or [-np.inf]
        highest = _numbers(attrs.get("valid_max", [])) or [np.inf]
        limits = [lowest[0], highest[0]]
    low, high = limits
    outside = (stored < low) | (stored > high)
    # Against the convention, some archives give the limits of packed data in real units.
    fractional = any(np.isfinite(limit) and not limit.is_integer() for limit in limits)
    outside_real = (real < low) | (real > high)
    hardly_any_valid = np.sum(~outside & np.isfinite(stored)) < 0.1 * np.isfinite(stored).sum()
    in_floats = any(np.asarray(attrs[key]).dtype.kind == "f" for key in _LIMITS if key in attrs)
    return outside_real if fractional or (in_floats and hardly_any_valid) else outside


def _numbers(attribute: object) -> list[float]:
    """The numbers in an attribute, which GDAL gives as text such as ``{0,100}``."""
    if isinstance(attribute, str):
        return [float(word) for word in re.findall(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", attribute)]
    values = np.ravel(np.asarray(attribute))
    if values.dtype.kind not in "biuf":
        values = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(dtype=float)
    return [float(value) for value in values[~np.isnan(values)]]


def _warn_if_attributes_may_be_stale(name: str, variable: xr.Variable) -> None:
    """Arithmetic in xarray keeps attributes but drops the encoding, so they may no longer hold."""
    if variable.dtype.kind != "f" or variable.encoding:
        return
    values = variable.values
    scaled = is_packed(variable) and (np.nan_to_num(values) % 1).any()
    if scaled or outside_limits(values, values, variable.attrs).any():
        applied = ", ".join(key for key in (*_SCALING, *_LIMITS) if key in variable.attrs)
        warn(
            f"The attributes of {name!r} were applied to its values: {applied}. If you have "
            f"already converted the values, remove them with data[{name!r}].drop_attrs()."
        )
