"""A marked point pattern to maps of presence or of counts."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.codes import refuse_coded_positions
from qlbayes.data.coordinates import Coords, declared_degrees
from qlbayes.data.dataset import as_rows
from qlbayes.data.rows import Rows
from qlbayes.data.sites import EARTH_RADIUS_KM
from qlbayes.data.spelling import keep_labels
from qlbayes.data.values import as_covariate, find_name, label
from qlbayes.errors import DataError, check_count

MAX_CELLS = 25_000_000  # 200 MB for each map
BORDER_SLACK = 1e-9  # in cells: a point on a border stays on it despite rounding


def from_points(
    frame: pd.DataFrame,
    *,
    shape: tuple[int, int],
    coords: Coords = None,
    mark: str | None = None,
    bounds: Sequence[float] | None = None,
    numbered: bool = False,
    degrees: bool | None = None,
    counts: bool = False,
    area: bool = False,
) -> xr.Dataset:
    """Lay a grid over a point pattern, and map the presence or the count of each kind of point.

    Parameters
    ----------
    frame : pandas.DataFrame
        One row for each point.
    shape : pair of int
        The number of cells along each of `coords`.
    coords : pair of str
        The coordinate columns.
    mark : str, optional
        The column that tells kinds apart. Without it there is one map, ``presence`` or ``count``.
    bounds : (xmin, ymin, xmax, ymax), optional
        The surveyed rectangle. The default is ``frame.attrs["bounds"]``, or else the
        smallest rectangle around the points.
    numbered : bool
        Give cells the coordinates ``col`` and ``row``, counted from 1, so that distances are
        in cells. By default the coordinates are the cell centres, in the points' units.
    degrees : bool, optional
        As in `from_frame`.
    counts : bool
        Give the number of points in each cell, not 0 or 1.
    area : bool
        Add each cell's ``area`` and ``log_area``, for ``offset="log_area"``. The unit is the
        square of the points' unit, or km² for degrees.

    Returns
    -------
    xarray.Dataset
        A map for each kind. A point on a border belongs to the higher cell.

    Examples
    --------
    >>> trees = qb.datasets.points("lansing")
    >>> woods = qb.from_points(trees, coords=("x", "y"), mark="species", shape=(24, 24))
    >>> int(woods["maple"].sum())
    261
    >>> stems = qb.from_points(trees, coords=("x", "y"), shape=(4, 5), counts=True, area=True)
    >>> int(stems["count"].sum()), float(stems["area"][0, 0])
    (2251, 0.05)
    """
    data = as_rows(frame, coords, degrees)
    mark = None if mark is None else find_name(mark, data.data_vars)
    data = keep_labels(data, {mark: ()} if mark else {})
    rows = Rows.of(data, [mark] if mark else [])
    in_degrees = declared_degrees(data, rows.coords)
    rows.warn_of_unplaced("are left out")
    if not rows.placed.all():
        rows = Rows.of(data.isel({rows.dims[0]: rows.placed}), [mark] if mark else [])
    refuse_coded_positions(rows.points, rows.coords, rows.locate, degrees=in_degrees)
    if bounds is None:
        bounds = getattr(frame, "attrs", {}).get("bounds")
    grid = _Grid.over(rows, shape, bounds)
    cell = grid.cell_of(rows.points)
    kinds = _kinds(rows, mark, unmarked="count" if counts else "presence")

    names = ("col", "row") if numbered else rows.coords
    result = xr.Dataset()
    for axis, name in enumerate(names):
        if numbered:
            result.coords[name] = (name, np.arange(1, shape[axis] + 1), {"axis": "XY"[axis]})
        else:
            result.coords[name] = (name, grid.centres(axis), dict(data[name].attrs))
    dims = names[::-1]
    if area:
        areas = grid.areas(degrees=in_degrees)
        result["area"] = (dims, areas)
        result["log_area"] = (dims, np.log(areas))
    for kind in kinds.cat.categories:
        if label(kind) in result.variables:
            raise DataError(f"A kind of point is called {kind!r}, as is a coordinate or the area.")
        tally = grid.tally(cell[(kinds == kind).to_numpy()])
        result[label(kind)] = (dims, tally if counts else np.minimum(tally, 1))

    # The arguments with which qb.sensitivity lays the same points on another grid.
    gridding = {
        "coords": rows.coords,
        "mark": mark,
        "shape": grid.shape,
        "bounds": [*grid.low, *grid.high],
        "numbered": bool(numbered),
        "degrees": degrees,
        "counts": bool(counts),
        "area": bool(area),
    }
    return result.assign_attrs(gridding=json.dumps(gridding))


@dataclass(frozen=True)
class _Grid:
    """Equal cells over a rectangle. Every pair is in the order (X, Y); maps are (Y, X)."""

    shape: tuple[int, int]
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def over(cls, rows: Rows, shape: tuple[int, int], bounds: Sequence[float] | None) -> "_Grid":
        """The grid that the user asked for, if it is sound and holds every point."""
        if np.shape(shape) != (2,) or len(rows.coords) != 2:
            raise DataError("A grid needs two coords and a shape of two numbers, such as (24, 24).")
        for size in shape:
            check_count("Each side of shape", size)
        cells = int(shape[0]) * int(shape[1])
        if cells > MAX_CELLS:
            raise DataError(
                f"A grid of {cells:,} cells would need about {8 * cells / 1e9:.1f} GB of memory "
                f"for each map; the limit is {MAX_CELLS:,} cells. Use a coarser shape."
            )
        points = rows.points
        if bounds is None:
            bounds = [*points.min(axis=0), *points.max(axis=0)]
        if np.shape(bounds) != (4,) or not (bounds[0] < bounds[2] and bounds[1] < bounds[3]):
            raise DataError(
                f"bounds must be (xmin, ymin, xmax, ymax) of a rectangle; got {bounds}."
            )
        low, high = np.reshape(bounds, (2, 2)).astype(float)
        outside = ((points < low) | (points > high)).any(axis=1)
        if outside.any():
            raise DataError(
                f"Points lie outside the bounds, at {rows.locate(outside)}. "
                f"Widen the bounds, or remove those points."
            )
        return cls((int(shape[0]), int(shape[1])), low, high)

    def centres(self, axis: int) -> np.ndarray:
        width = self.high[axis] - self.low[axis]
        return self.low[axis] + (np.arange(self.shape[axis]) + 0.5) * width / self.shape[axis]

    def cell_of(self, points: np.ndarray) -> np.ndarray:
        """Each point's position in a flattened map."""
        scaled = (points - self.low) / (self.high - self.low) * self.shape
        index = np.minimum(np.floor(scaled + BORDER_SLACK), np.subtract(self.shape, 1)).astype(int)
        return index[:, 1] * self.shape[0] + index[:, 0]

    def tally(self, cells: np.ndarray) -> np.ndarray:
        """The map of how often each cell occurs among `cells`."""
        return np.bincount(cells, minlength=self.shape[0] * self.shape[1]).reshape(self.shape[::-1])

    def areas(self, *, degrees: bool) -> np.ndarray:
        """The map of cell areas. On a sphere, R² Δlongitude Δsin(latitude), in km²."""
        width, height = (self.high - self.low) / self.shape
        by_row = np.full(self.shape[1], width * height)
        if degrees:
            edges = np.radians(np.linspace(self.low[1], self.high[1], self.shape[1] + 1))
            by_row = EARTH_RADIUS_KM**2 * np.radians(width) * np.diff(np.sin(edges))
        return np.repeat(by_row[:, None], self.shape[0], axis=1)


def _kinds(rows: Rows, mark: str | None, unmarked: str) -> pd.Series:
    """Each point's kind, as a factor."""
    if mark is None:
        return pd.Series(unmarked, rows.table.index, dtype="category")
    absent = rows.table[mark].isna().to_numpy()
    if absent.any():
        raise DataError(
            f"The mark {mark!r} is missing at {rows.locate(absent)}. "
            f"Give those points a kind such as 'unknown', or remove them."
        )
    return as_covariate(rows.table[mark], mark, rows.locate, factor=None).astype("category")
