"""The distinct places of a data set, in the coordinates that distances are measured in."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import pdist

from qlbayes.data.graph import Graph
from qlbayes.data.lattice import Lattice, find_lattice
from qlbayes.errors import DataError, warn

EARTH_RADIUS_KM = 6371.0088  # the IUGG mean radius
MAX_STRETCH = 0.01  # of distances by the projection, without a warning


@dataclass(frozen=True)
class Sites:
    """Distinct sites, sorted by group. Sites of different groups are independent."""

    xy: np.ndarray  # (sites, 2); NaN if the data have no coordinates
    group: np.ndarray  # (sites,), counted from 0
    lattice: Lattice | None = None
    # The direction in which events are commoner. It turns with the map; see `oriented`.
    tilt: tuple[float, float] = (2.0, 1.0)
    graph: Graph | None = None  # if the sites are areas
    area: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # of each, in `graph`

    def __len__(self) -> int:
        return len(self.xy)

    @cached_property
    def located(self) -> bool:
        """Whether they have positions, and so distances."""
        return bool(np.isfinite(self.xy).all())

    def require_positions(self, what: str = "This") -> None:
        if not self.located:
            raise DataError(
                f"{what} needs distances, and the data have no coordinates. Name them with "
                f"coords=, or for areas give their polygons. Only qb.BYM2 and qb.Independent() "
                f"can be fitted without."
            )

    @cached_property
    def blocks(self) -> list[slice]:
        """The sites of each group."""
        edges = [0, *(np.flatnonzero(np.diff(self.group)) + 1), len(self)]
        return [slice(int(a), int(b)) for a, b in zip(edges[:-1], edges[1:])]

    @cached_property
    def sides(self) -> np.ndarray:
        """Width and height of the study area (of the largest, with groups)."""
        self.require_positions()
        return np.max([np.ptp(self.xy[block], axis=0) for block in self.blocks], axis=0)

    @cached_property
    def extent(self) -> float:
        """The diagonal of the study area."""
        return float(np.hypot(*self.sides))

    @cached_property
    def diameter(self) -> float:
        """The largest distance within a group. Unlike `extent`, it stays as the map turns."""
        self.require_positions()
        longest = 0.0
        for block in self.blocks:
            xy = self.xy[block] - self.xy[block.start]
            if len(xy) > 3:
                xy = xy[ConvexHull(xy, qhull_options="QJ").vertices]
            longest = max(longest, float(pdist(xy).max(initial=0)))
        return longest

    @cached_property
    def spacing(self) -> float:
        """The typical distance from a site to its nearest neighbour."""
        self.require_positions()
        if self.lattice is not None:
            return float(self.lattice.step[np.array(self.lattice.shape) > 1].min())
        nearest = [
            KDTree(xy).query(xy, k=2)[0][:, 1]
            for xy in (self.xy[block] for block in self.blocks)
            if len(xy) > 1
        ]
        return float(np.median(np.concatenate(nearest)))

    def take(self, which: np.ndarray | slice) -> "Sites":
        """Some of the sites, in the same order."""
        grid = self.lattice
        if grid is not None:
            grid = Lattice(grid.shape, grid.origin, grid.step, grid.index[which])
        area = self.area if self.graph is None else self.area[which]
        return Sites(self.xy[which], self.group[which], grid, self.tilt, self.graph, area)

    def find_areas(self, area: np.ndarray, group: np.ndarray) -> np.ndarray:
        """The site of each area in each group, or -1 if it has no data."""
        assert self.graph is not None
        keys = self.group * len(self.graph) + self.area  # they rise
        wanted = group * len(self.graph) + area
        site = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where((area >= 0) & (keys[site] == wanted), site, -1)

    @property
    def oriented_axes(self) -> list[int]:
        """The two axes, with the one nearer to `tilt` first."""
        return [0, 1] if abs(self.tilt[0]) >= abs(self.tilt[1]) else [1, 0]

    def oriented(self, which: slice = slice(None)) -> np.ndarray:
        """Coordinates that are the same after a flip, a transpose, a shift or a change of units.

        Approximations that order or sample the sites use these, so their answer is the same too.
        """
        flips = np.where(np.less(self.tilt, 0), -1, 1)
        xy = (self.xy[which] * flips)[:, self.oriented_axes]
        return ((xy - xy.min(axis=0)) / self.spacing).round(5)  # so that ties stay ties


def find_sites(points: np.ndarray, group: np.ndarray) -> tuple[Sites, np.ndarray]:
    """The distinct sites among `points`, and the site of each point."""
    grid = find_lattice(points)
    if grid is None and group.max() > 0:
        grid = _lattice_by_group(points, group)
    keys = points if grid is None else grid.index
    order = np.lexsort((keys[:, 1], keys[:, 0], group))
    new = np.ones(len(order), dtype=bool)
    new[1:] = np.diff(keys[order], axis=0).any(axis=1) | (np.diff(group[order]) != 0)
    site = np.empty(len(order), dtype=np.int64)
    site[order] = np.cumsum(new) - 1
    first = order[new]
    if grid is None:
        return Sites(points[first], group[first]), site
    origin = grid.origin if grid.origin.ndim == 1 else grid.origin[first]
    grid = Lattice(grid.shape, origin.reshape(-1, 2)[0], grid.step, grid.index[first])
    return Sites(origin + grid.step * grid.index, group[first], grid), site


def area_sites(
    graph: Graph, area: np.ndarray, group: np.ndarray, points: np.ndarray
) -> tuple[Sites, np.ndarray]:
    """A site for each area in each group, at the mean of its rows' points; and each row's site."""
    keys, site = np.unique(group * len(graph) + area, return_inverse=True)
    xy = np.column_stack([np.bincount(site, axis) / np.bincount(site) for axis in points.T])
    return Sites(xy, keys // len(graph), graph=graph, area=keys % len(graph)), site


def _lattice_by_group(points: np.ndarray, group: np.ndarray) -> Lattice | None:
    """A lattice that fits each group once moved to a common corner, with an origin a point."""
    corner = np.full((group.max() + 1, 2), np.inf)
    np.minimum.at(corner, group, points)
    moved = points - corner[group]
    grid = find_lattice(moved.round(9 - int(np.log10(moved.max() or 1.0))))
    return grid and Lattice(grid.shape, corner[group] + grid.origin, grid.step, grid.index)


@dataclass(frozen=True)
class Projection:
    """Azimuthal equidistant projection of a sphere, from degrees to kilometres.

    A point at the angle c from the centre lies R c from the origin, in its true direction.
    Distances across that direction are stretched by c / sin(c) (Snyder 1987, chapter 25).
    """

    longitude: float  # of the centre, in radians
    latitude: float

    @classmethod
    def around(cls, degrees: np.ndarray) -> "Projection":
        """The projection centred on the points; it warns if they span too much of the globe."""
        x, y, z = _unit_vectors(degrees).mean(axis=0)
        projection = cls(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)))
        angle = np.hypot(*projection(degrees).T).max() / EARTH_RADIUS_KM
        stretch = 1 / np.sinc(angle / np.pi) - 1
        if stretch > MAX_STRETCH:
            warn(
                f"The sites span so much of the globe that a flat map stretches distances by up "
                f"to {stretch:.0%}. Fit regions as groups, or give your own projected coordinates."
            )
        return projection

    def __call__(self, degrees: np.ndarray) -> np.ndarray:
        lon = self.longitude
        lat = self.latitude
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        north = np.array([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
        local = _unit_vectors(degrees) @ np.column_stack([east, north, np.cross(east, north)])
        angle = np.arctan2(np.hypot(local[:, 0], local[:, 1]), local[:, 2])
        return EARTH_RADIUS_KM * local[:, :2] / np.sinc(angle / np.pi)[:, None]


def _unit_vectors(degrees: np.ndarray) -> np.ndarray:
    if (np.abs(degrees) > [360, 90]).any():
        raise DataError(
            "The coordinates are declared as degrees, but a longitude lies beyond 360 or a "
            "latitude beyond 90. Give coords as (longitude, latitude), or say degrees=False."
        )
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
