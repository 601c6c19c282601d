"""A marked point pattern to presence maps."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dataset import Coords, Rows, as_rows
from qlbayes.data.values import as_covariate, find_name, label
from qlbayes.errors import DataError, check_count

MAX_CELLS = 25_000_000


def from_points(
    frame: pd.DataFrame,
    *,
    shape: tuple[int, int],
    coords: Coords = None,
    mark: str | None = None,
    bounds: Sequence[float] | None = None,
    numbered: bool = False,
    degrees: bool | None = None,
) -> xr.Dataset:
    """Lay a grid over a point pattern, and map where each kind of point is present.

    Parameters
    ----------
    frame : pandas.DataFrame
        One row for each point.
    shape : pair of int
        The number of cells along each of `coords`.
    coords : pair of str
        The coordinate columns.
    mark : str, optional
        The column that tells kinds apart. Without it there is one map, ``presence``.
    bounds : (xmin, ymin, xmax, ymax), optional
        The surveyed rectangle. The default is ``frame.attrs["bounds"]``, or else the
        smallest rectangle around the points.
    numbered : bool
        Give cells the coordinates ``col`` and ``row``, counted from 1, so that distances are
        in cells. By default the coordinates are the cell centres, in the points' units.
    degrees : bool, optional
        As in `from_frame`.

    Returns
    -------
    xarray.Dataset
        A 0/1 map for each kind. A point on a border belongs to the higher cell.

    Examples
    --------
    >>> trees = qb.datasets.points("lansing")
    >>> woods = qb.from_points(trees, coords=("x", "y"), mark="species", shape=(24, 24))
    >>> int(woods["maple"].sum())
    261
    """
    data = as_rows(frame, coords, degrees)
    mark = None if mark is None else find_name(mark, data.data_vars)
    rows = Rows.of(data, [mark] if mark else [])
    if np.shape(shape) != (2,) or len(rows.coords) != 2:
        raise DataError("A grid needs two coords and a shape of two numbers, such as (24, 24).")
    for size in shape:
        check_count("Each side of shape", size)
    if (cells := int(shape[0]) * int(shape[1])) > MAX_CELLS:
        raise DataError(
            f"A grid of {cells:,} cells would need about {8 * cells / 1e9:.1f} GB of memory for "
            f"each map; the limit is {MAX_CELLS:,} cells. Use a coarser shape."
        )
    points = rows.points
    if bounds is None:
        bounds = frame.attrs.get("bounds", [*points.min(axis=0), *points.max(axis=0)])
    if np.shape(bounds) != (4,) or not (bounds[0] < bounds[2] and bounds[1] < bounds[3]):
        raise DataError(f"bounds must be (xmin, ymin, xmax, ymax) of a rectangle; got {bounds}.")
    low, high = np.reshape(bounds, (2, 2)).astype(float)
    if (outside := ((points < low) | (points > high)).any(axis=1)).any():
        raise DataError(
            f"Points lie outside the bounds, at {rows.locate(outside)}. "
            f"Widen the bounds, or remove those points."
        )
    cell = np.floor((points - low) / (high - low) * shape + 1e-9).astype(int)
    cell = np.minimum(cell, np.subtract(shape, 1))

    kinds = pd.Series("presence", rows.table.index, dtype="category")
    if mark:
        if (absent := rows.table[mark].isna().to_numpy()).any():
            raise DataError(
                f"The mark {mark!r} is missing at {rows.locate(absent)}. "
                f"Give those points a kind such as 'unknown', or remove them."
            )
        kinds = as_covariate(rows.table[mark], mark, rows.locate, factor=None).astype("category")
    names = ("col", "row") if numbered else rows.coords
    result = xr.Dataset()
    for k, name in enumerate(names):
        number = np.arange(1, shape[k] + 1)
        centres = low[k] + (number - 0.5) * (high[k] - low[k]) / shape[k]
        result.coords[name] = (name, number if numbered else centres)
        result[name].attrs = {"axis": "XY"[k]} if numbered else dict(data[name].attrs)
    for kind in kinds.cat.categories:
        if label(kind) in names:
            raise DataError(f"A kind of point and a coordinate are both {kind!r}. Rename one.")
        present = np.zeros(shape[::-1], dtype=np.int64)
        present[tuple(cell[(kinds == kind).to_numpy(), ::-1].T)] = 1
        result[label(kind)] = (names[::-1], present)
    # What qb.sensitivity needs to lay the same points on another grid.
    result.attrs["gridding"] = json.dumps(
        {
            "coords": rows.coords,
            "mark": mark,
            "shape": [int(side) for side in shape],
            "bounds": [*low, *high],
            "numbered": numbered,
            "degrees": degrees,
        }
    )
    return result
