"""Neighbours from polygons: those that share a border or a corner (queen contiguity)."""

from typing import Any

import numpy as np
import pandas as pd

from qlbayes.data.crs import as_crs
from qlbayes.data.graph import Graph
from qlbayes.data.polygons import as_shapes
from qlbayes.data.values import quote
from qlbayes.errors import DataError, warn

# A gap is a sliver, left by digitising or rounding, if it is under this share of the smaller
# polygon's width (the square root of its area). That is 150 m between two counties of 30 km.
SLIVER = 0.005
SAME_POLYGON = 0.99  # the share of each of two polygons that the other covers


def contiguity_graph(names: np.ndarray, polygons: np.ndarray, crs: Any) -> Graph:
    """From each row's area and its polygon as WKT. An area may have many rows."""
    import shapely

    rows = pd.DataFrame({"name": names, "polygon": polygons}, dtype=object)
    drawn = rows[rows["polygon"].notna() & (rows["polygon"] != "")].drop_duplicates()
    rows = rows.dropna(subset="name")
    if unnamed := len(set(drawn["polygon"]) - set(rows["polygon"])):
        warn(
            f"{unnamed:,} of the polygons have no name, so they are left out and are no area's "
            f"neighbour. If an area is called NA, rename it, since that means missing."
        )
    drawn = drawn.dropna(subset="name")
    if lacking := sorted(set(rows["name"]) - set(drawn["name"])):
        raise DataError(
            f"The area {quote(lacking)} has no polygon, so its neighbours are unknown. Add the "
            f"polygon, leave the area out, or give BYM2 a table of neighbours."
        )
    if (again := drawn["name"].duplicated()).any():
        raise DataError(
            f"The area {quote(drawn['name'][again])} has several different polygons. If they are "
            f"its parts, join them (in GeoPandas, with dissolve). If they are different areas, "
            f"name them apart."
        )
    drawn = drawn.sort_values("name")
    areas = drawn["name"].to_numpy()
    shapes = as_shapes(drawn["polygon"].to_numpy())
    tolerance = SLIVER * np.sqrt(shapely.area(shapes))
    found = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=tolerance)
    # A pair is found from both its ends if the gap is within both their tolerances.
    pairs, ends = np.unique(found.min(axis=0) * len(areas) + found.max(axis=0), return_counts=True)
    first, second = np.divmod(pairs[ends == 2], len(areas))
    _refuse_repeats(areas, shapes, first, second)
    if (islands := len(areas) - len({*first, *second})) > len(areas) / 2:
        warn(
            f"{islands:,} of the {len(areas):,} polygons touch no other, so they are islands with "
            f"no spatial part. If gaps such as roads part true neighbours, give a table of pairs."
        )
    system = None if crs is None else as_crs(crs).to_string()
    return Graph.of(
        areas, areas[first], areas[second], polygons=tuple(drawn["polygon"]), crs=system
    )


def names_by_position(polygons: np.ndarray) -> np.ndarray:
    """For polygons that have no names: a point inside each, as text. None for no polygon."""
    import shapely

    x, y = shapely.bounds(shapely.point_on_surface(as_shapes(polygons)))[:, :2].T
    names = [f"({one:.9g}, {other:.9g})" for one, other in zip(x, y)]
    return np.where(np.isnan(x), np.array(None), np.array(names, dtype=object))


def _refuse_repeats(
    areas: np.ndarray, shapes: np.ndarray, first: np.ndarray, second: np.ndarray
) -> None:
    import shapely

    size, box = shapely.area(shapes), shapely.bounds(shapes)
    box_shift = np.abs(box[first] - box[second]).max(axis=1)
    alike = box_shift <= (1 - SAME_POLYGON) * np.sqrt(size[first])  # spares most intersections
    for one, other in zip(first[alike], second[alike]):
        overlap = shapely.intersection(*shapely.make_valid(shapes[[one, other]]))
        if overlap.area >= SAME_POLYGON * max(size[one], size[other]):
            raise DataError(
                f"A polygon is repeated: the areas {areas[one]!r} and {areas[other]!r} have the "
                f"same one. Give them one name if they are one area; else correct the polygon."
            )
