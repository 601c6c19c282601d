"""Kriging weights on the visits nearest to each point, for maps too large to use them all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from qlbayes.data.sites import Sites
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.vecchia.ordering import NONE, TIE_BREAK, look_round
from qlbayes.spatial.vecchia.regressions import (
    JITTER,
    batch_size,
    packed_gaps,
    packed_look_ups,
    regress,
)

NEAREST = 48  # visits for each point
REACH = 12  # cells to look round a point: enough in a corner, or with most cells empty
ON_CELL = 1e-9  # in steps: how near a point must be to a cell's centre to use the lattice's table
SEARCHED = 8_000  # points whose neighbours are found at a time


class Weighted(NamedTuple):
    """The kriging of some of the points."""

    points: np.ndarray  # their positions among all
    near: np.ndarray  # (point, neighbour): positions among the visits
    weights: np.ndarray  # the same shape
    variance: np.ndarray  # what is left of the field's


class Nearby:
    """One group's visits. `known` has a row (x, y, time) for each, and `noise` a variance."""

    def __init__(self, known: np.ndarray, noise: np.ndarray, kernel: Kernel, signal: float) -> None:
        self._known = known
        self._variances = signal + noise
        self._kernel = kernel
        self._signal = signal
        self._count = min(NEAREST, len(known))

    def weigh(self, wanted: np.ndarray, sites: Sites | None) -> Iterator[Weighted]:
        """All the points `wanted`, in batches. Give the `sites` if each has just one visit."""
        left = np.ones(len(wanted), dtype=bool)
        if sites is not None and sites.lattice is not None:
            for batch in self._at_cells(wanted, sites):
                left[batch.points] = False
                yield batch
        if left.any():
            yield from self._anywhere(wanted, np.flatnonzero(left))

    def regress(self, wanted: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights of each point on the visits `near` it, and the variance that they leave."""
        kernel = self._kernel
        weights, variance = np.empty(near.shape), np.empty(len(near))
        for some in _slices(len(near), batch_size(near.shape[1])):
            members = np.concatenate([self._known[near[some]], wanted[some, None]], axis=1)
            x, y, time = np.ascontiguousarray(members.T)
            packed = self._signal * kernel(packed_gaps(x), packed_gaps(y))
            if kernel.lasting < 1:
                packed *= kernel.over_time(packed_gaps(time))
            weights[some], variance[some] = self._regressed(near[some], packed)
        return weights, variance

    def _anywhere(self, wanted: np.ndarray, points: np.ndarray) -> Iterator[Weighted]:
        tree = KDTree(in_ranges(self._known, self._kernel))
        for some in _slices(len(points), batch_size(self._count)):
            places = wanted[points[some]]
            near = tree.query(in_ranges(places, self._kernel), self._count)[1]
            near = near.reshape(len(places), -1)
            yield Weighted(points[some], near, *self.regress(places, near))

    def _at_cells(self, wanted: np.ndarray, sites: Sites) -> Iterator[Weighted]:
        """The points at a cell with enough sites round it: no tree, and one table of lags."""
        grid = sites.lattice
        assert grid is not None
        position = (wanted[:, :2] - sites.xy[0]) / grid.step + grid.index[0]
        index = np.rint(position)
        on_cell = (np.abs(position - index) < ON_CELL) & (index >= 0) & (index < grid.shape)
        candidates = np.flatnonzero(on_cell.all(axis=1))
        if not len(candidates):
            return

        # A margin of twice the reach gives each lag between two neighbours a number of its own.
        reach = np.minimum(REACH, np.subtract(grid.shape, 1))
        occupant = np.full(grid.shape + 4 * reach + 1, len(sites), dtype=np.uint32)
        strides = np.array([occupant.shape[1], 1])
        site_cells = (grid.index + 2 * reach) @ strides
        occupant.ravel()[site_cells] = np.arange(len(sites))
        lags = _box(2 * reach)
        table = np.zeros(2 * (2 * reach @ strides) + 1)
        table[len(table) // 2 + lags @ strides] = self._signal * self._kernel(*(lags * grid.step).T)
        offsets = self._nearest_first(sites, reach) @ strides

        for searched in _slices(len(candidates), SEARCHED):
            points = candidates[searched]
            cells = (index[points].astype(np.int64) + 2 * reach) @ strides
            any_site = np.full(len(points), len(sites))
            near = look_round(occupant.ravel(), cells, offsets, any_site, self._count)
            enough = np.flatnonzero(near[:, -1] != NONE)
            for some in _slices(len(enough), batch_size(self._count)):
                rows = enough[some]
                members = np.ascontiguousarray(np.vstack([site_cells[near[rows].T], cells[rows]]))
                regressed = self._regressed(near[rows], packed_look_ups(members, table))
                yield Weighted(points[rows], near[rows], *regressed)

    def _nearest_first(self, sites: Sites, reach: np.ndarray) -> np.ndarray:
        """The offsets, in cells, that are nearer than any site beyond `reach` can be."""
        grid = sites.lattice
        assert grid is not None
        offsets = _box(reach + 1)
        # The shift that breaks ties turns with the map.
        shift = TIE_BREAK[sites.oriented_axes] * np.where(np.less(sites.tilt, 0), -1, 1)
        lags = np.column_stack([(offsets - shift) * grid.step, np.zeros(len(offsets))])
        distance = np.linalg.norm(in_ranges(lags, self._kernel), axis=1)
        beyond = (np.abs(offsets) > reach).any(axis=1)
        possible = (np.abs(offsets) < grid.shape).all(axis=1)
        usable = ~beyond & (distance < distance[beyond & possible].min(initial=np.inf))
        return offsets[usable][np.argsort(distance[usable])]

    def _regressed(self, near: np.ndarray, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        diagonal = np.full((near.shape[1] + 1, len(near)), float(self._signal))
        diagonal[:-1] = self._variances[near.T]
        return regress(packed, diagonal)


def in_ranges(points: np.ndarray, kernel: Kernel) -> np.ndarray:
    """Coordinates in which the nearest visits are about the most correlated."""
    if kernel.isotropic and kernel.lasting == 1:
        return points[:, :2]
    along, across = kernel.rotated(points[:, 0], points[:, 1])
    # One step of time counts as the distance at which an exponential field fades as much.
    step = -np.log(max(float(kernel.over_time(np.array(1.0))), JITTER))
    return np.column_stack(
        [along / kernel.ranges[0], across / kernel.ranges[-1], points[:, 2] * step]
    )


def _box(reach: np.ndarray) -> np.ndarray:
    """Every offset of up to `reach` cells along each axis."""
    return np.indices(2 * reach + 1).reshape(2, -1).T - reach


def _slices(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))
