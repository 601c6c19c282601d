"""Numbers that stand for "no data": those that the user names, and the usual ones."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from qlbayes.data.values import Locate, fold, label
from qlbayes.errors import DataError

Missing = Sequence[str | float]

_NINES = [
    10**digits - 1 for digits in range(2, 9)
]  # 99 and 999 are often real, so they need a sign
_TYPED = [-99.9, -99.99, -999.9, -999.99, -9999.9, *(-nines for nines in _NINES), *_NINES[2:]]
_TYPE_LIMITS = [-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1]
USUAL_CODES = np.array([*_TYPED, *np.array(_TYPED, np.float32), *_TYPE_LIMITS], dtype=float)
HUGE = 1e36  # from here on lie only NetCDF's fill value and the limits of the float types
HUGE_TOLERANCE = 0.01  # people round those, as in -3.4e38
MIN_OTHER_SITES = 10  # fewer do not show where the study area is


def is_code(values: np.ndarray, missing: Missing) -> np.ndarray:
    """Which numbers are among the codes `missing`, also after a rounding to float32."""
    numbers = pd.to_numeric(pd.Series(list(missing), dtype=object), errors="coerce").dropna()
    values = np.asarray(values, dtype=float)
    coded = np.zeros(values.shape, dtype=bool)
    with np.errstate(over="ignore"):
        for code in numbers.astype(float):
            coded |= values == code
            if abs(code) > HUGE:
                coded |= np.isclose(values, code, rtol=HUGE_TOLERANCE)
            elif not code.is_integer() or abs(code) > 2**53:
                coded |= values == float(np.float32(code))
    return coded


def is_coded_cell(column: pd.Series, missing: Missing) -> pd.Series:
    """Which cells of any type are among the codes `missing`, as numbers or as words."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return pd.Series(is_code(column.to_numpy(), missing), column.index)
    cells = column.astype(object)
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    words = {fold(label(code)) for code in missing}
    return cells.map(fold).isin(words) | is_code(numbers, missing)


def suspected_code(values: np.ndarray, gap: float = 0.5) -> float | None:
    """An extreme that is a usual code, and lies over `gap` times the others' range from them."""
    values = values[np.isfinite(values)]
    for extreme in (values.min(), values.max()) if len(values) else ():
        if not _is_usual_code(extreme):
            continue
        others = values[~_is_usual_code(values)]  # two codes must not hide each other
        if not len(others):
            others = values[values != extreme]
        if len(others) and np.abs(others - extreme).min() > gap * np.ptp(others):
            return float(extreme)
    return None


def _is_usual_code(values: np.ndarray) -> np.ndarray:
    if np.ndim(values) == 0:
        return np.asarray(values in USUAL_CODES or abs(values) > HUGE)
    return np.isin(values, USUAL_CODES) | (np.abs(values) > HUGE)


def written(code: float) -> str:
    """A code as `is_code` finds it again: in full if it is whole, else in a float32's digits."""
    return f"{code:.0f}" if code.is_integer() and abs(code) < HUGE else f"{code:.7g}"


def code_error(name: str, code: float, where: str) -> DataError:
    return DataError(
        f"Column {name!r} has {written(code)} at {where}, far from its other values: it looks like "
        f"a code for missing. Replace it with NaN, or use qb.read(..., missing=[{written(code)}]). "
        f"If it is real, rescale the column."
    )


def refuse_codes(
    values: np.ndarray, name: str, locate: Locate, trusted: np.ndarray | None = None
) -> None:
    """Refuse a no-data code in a covariate. `trusted` values show what is usual for new rows."""
    code = suspected_code(values if trusted is None else np.concatenate([values, trusted]))
    if code is not None and (trusted is None or code not in trusted):
        raise code_error(name, code, locate(values == code))


def refuse_coded_positions(
    points: np.ndarray, names: Sequence[str], locate: Locate, *, degrees: bool
) -> None:
    """Refuse no-data codes among coordinates, and the (0, 0) of a GPS that had no fix."""
    for axis, name in enumerate(names):
        code = suspected_code(points[:, axis], gap=1)
        real_longitude = degrees and axis == 0 and code and abs(code) <= 180
        if code is not None and not real_longitude:
            raise code_error(name, code, locate(points[:, axis] == code))
    at_origin = (points == 0).all(axis=1)
    if at_origin.any() and _far_from_origin(points[~at_origin], degrees=degrees):
        raise DataError(
            f"The position is (0, 0) at {locate(at_origin)}, far from all other sites: it looks "
            f"like a code for no position. Leave those coordinates empty, or remove the rows. "
            f"If it is real, move it by a small amount."
        )


def _far_from_origin(points: np.ndarray, *, degrees: bool) -> bool:
    """Whether (0, 0) lies further from the sites than they stretch; in degrees, out at sea."""
    if len(points) < MIN_OTHER_SITES:
        return False
    nearest = np.hypot(*points.T).min()
    if nearest > np.hypot(*np.ptp(points, axis=0)):
        return len(np.unique(points, axis=0)) >= MIN_OTHER_SITES
    if not degrees or nearest < 4:  # the nearest land is over 4 degrees away
        return False
    sites = np.unique(points, axis=0)
    return bool(nearest > 3 * np.median(KDTree(sites).query(sites, k=2)[0][:, 1]))
