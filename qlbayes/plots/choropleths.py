"""Areas filled with the colours of their values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from qlbayes.data.crs import as_crs
from qlbayes.data.polygons import as_shapes, polygon_crs, polygon_name

NO_DATA = "0.85"  # a grey that none of the colour scales has
MOST_OUTLINED = 3000  # the borders of more areas would hide their colours


@dataclass(frozen=True)
class Outlines:
    """The distinct polygons of a Dataset."""

    codes: xr.DataArray  # each row's polygon; NaN if it has none
    paths: list[Path]
    centres: np.ndarray  # (polygons, 2)
    degrees: bool

    @classmethod
    def of(cls, data: xr.Dataset) -> "Outlines | None":
        name = polygon_name(data)
        if name is None:
            return None
        import shapely

        texts = data[name].values.ravel()
        codes, distinct = pd.factorize(np.where(texts == "", np.array(None), texts))
        if not len(distinct):
            return None
        shapes = shapely.normalize(as_shapes(distinct))  # so that holes wind the other way
        crs = polygon_crs(data)
        by_row = np.where(codes < 0, np.nan, codes).reshape(data[name].shape)
        return cls(
            codes=data[name].copy(data=by_row),
            paths=_paths(shapes),
            centres=shapely.get_coordinates(shapely.centroid(shapes)),
            degrees=crs is not None and as_crs(crs).is_geographic,
        )

    def draw(self, ax: Any, which: np.ndarray, values: np.ndarray, **scale: Any) -> PathCollection:
        """Fill the polygons `which` by their values, and the others with grey."""
        width = 0 if len(self.paths) > MOST_OUTLINED else min(0.5, 3 / len(self.paths) ** 0.5)
        look: dict[str, Any] = {"edgecolors": "0.3", "linewidths": width, "antialiased": width > 0}
        empty = np.setdiff1d(np.arange(len(self.paths)), which)
        filled = PathCollection([self.paths[k] for k in which], array=values, **scale, **look)
        ax.add_collection(filled)
        if len(empty):
            ax.add_collection(PathCollection([self.paths[k] for k in empty], fc=NO_DATA, **look))
        ax.margins(0.01)
        ax.autoscale_view()
        return filled


def _paths(shapes: np.ndarray) -> list[Path]:
    """One path for each shape, with all its parts and holes."""
    import shapely

    parts, shape_of_part = shapely.get_parts(shapes, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    steps = np.full(len(ring), Path.LINETO)
    steps[np.diff(ring, prepend=-1) != 0] = Path.MOVETO
    steps[np.diff(ring, append=-1) != 0] = Path.CLOSEPOLY
    cuts = np.searchsorted(shape_of_part[part_of_ring[ring]], np.arange(1, len(shapes)))
    return list(map(Path, np.split(vertices, cuts), np.split(steps, cuts)))
