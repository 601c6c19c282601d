"""Sums over pairs of sites by distance class: by FFT on a lattice, from a list elsewhere."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from qlbayes.data.lattice import Lattice
from qlbayes.data.sites import Sites
from qlbayes.errors import DataError, check_count
from qlbayes.spatial.kernel import distance

MAX_PAIRS = 10_000_000  # beyond this, an even sample of sites is paired with all the others
SAMPLED_LAGS = 200  # of each class, which stand for it when a model is averaged over the class
REACHES_ACROSS = 3  # by default, classes reach a third of the map; longer lags join only its edges
BULK = (0.05, 0.95)  # the quantiles of the coordinates between which most sites lie
BEYOND_BULK = 1.5  # times their span, past which a site counts as far-flung
SHORT_LAG = 4  # in spacings: up to it, each lag of a lattice has a class of its own
WIDENING = 0.25  # a further class is as wide as this share of its distance,
LEAST_CLASSES = 15  # unless so many of that width would not fit
NUDGE = 1 + 1e-7  # a pair on a limit stays below it, whatever the units
ANGLE_ROUNDING = 1e-9  # the same for a direction, in degrees

Bins = int | Sequence[float] | None


class LagSample(NamedTuple):
    """Some lags, each with its class and its number of pairs."""

    dx: np.ndarray
    dy: np.ndarray
    kind: np.ndarray
    weight: np.ndarray


class Pairs:
    """Ordered pairs of trials within a group. Class 0 holds different trials at one site.

    `direction` is an angle in degrees, anticlockwise from the first axis, and a tolerance.
    """

    # On a lattice, each lag's cells along the two axes; elsewhere, each pair's two sites.
    _i: np.ndarray
    _j: np.ndarray

    def __init__(
        self,
        sites: Sites,
        trials: np.ndarray,
        *,
        p: float = 2,
        max_distance: float | None = None,
        bins: Bins = None,
        direction: tuple[float, float] | None = None,
    ) -> None:
        self._sites = sites
        self.trials = trials
        self.edges = _edges(sites, p, max_distance, bins)
        self.anchors = np.arange(len(sites))
        dx, dy = self._list_pairs() if sites.lattice is None else self._list_lags(sites.lattice)
        length = distance(dx, dy, p)
        kind = np.searchsorted(self.edges, length)
        keep = (kind < len(self.edges)) & ((kind > 0) | (length == 0))
        if direction is not None:
            angle, tolerance = direction
            off = (np.degrees(np.arctan2(dy, dx)) - angle + 90) % 180 - 90
            keep &= (np.abs(off) <= tolerance + ANGLE_ROUNDING) | (length == 0)
        self._i = self._i[keep]
        self._j = self._j[keep]
        self._kind = kind[keep]

        weight = np.rint(self._by_lag(trials, trials))
        self.count = self._by_class(weight)
        self.distance = self._by_class(weight * length[keep]) / np.maximum(self.count, 1)
        self.count[0] -= trials[self.anchors].sum()
        few = _some_of_each(self._kind, weight > 0)
        self._sample = LagSample(dx[keep][few], dy[keep][few], self._kind[few], weight[few])

    def _list_lags(self, grid: Lattice) -> tuple[np.ndarray, np.ndarray]:
        """Every lag of the lattice that could be in a class."""
        reach = np.minimum(self.edges[-1] // grid.step, np.subtract(grid.shape, 1)).astype(int)
        self._torus = [fft.next_fast_len(int(size), real=True) for size in grid.shape + reach]
        self._i, self._j = np.indices(2 * reach + 1).reshape(2, -1) - reach[:, None]
        return self._i * grid.step[0], self._j * grid.step[1]

    def _list_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The lag from each anchor to every site of its group."""
        sites = self._sites
        total = sum((block.stop - block.start) ** 2 for block in sites.blocks)
        self.anchors = self.anchors[:: math.ceil(total / MAX_PAIRS)]
        self._i, self._j = _listed(sites, self.anchors)
        dx, dy = (values[self._j] - values[self._i] for values in sites.xy.T)
        return dx, dy

    @property
    def distinct(self) -> np.ndarray:
        """The number of pairs in each class, counting both orders as one."""
        return (self.count / (2 if len(self.anchors) == len(self._sites) else 1)).astype(np.int64)

    def total(self, a: np.ndarray, b: np.ndarray, own: np.ndarray) -> np.ndarray:
        """By class, the sum over pairs of a product, from the sums `a` and `b` at each site.

        `own` is each site's sum of the product of a trial with itself, which is left out.
        """
        result = self._by_class(self._by_lag(a, b))
        result[0] -= own[self.anchors].sum()
        return result

    def semivariance(self, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Half the mean squared difference, from each site's sum and sum of squares."""
        spread = self.total(squares, self.trials, squares) + self.total(
            self.trials, squares, squares
        )
        half = spread / 2 - self.total(sums, sums, squares)
        return half / np.where(self.count > 0, self.count, np.nan)

    def average(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """By class, the mean of a function of the lag."""
        dx, dy, kind, weight = self._sample
        size = len(self.edges)
        mean = np.bincount(kind, weight * function(dx, dy), size)
        return mean / np.where(self.count > 0, np.bincount(kind, weight, size), np.nan)

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        """For a trial at each anchor, the sum over the other trials of their class's value."""
        if (grid := self._sites.lattice) is None:
            weights = values[self._kind] * self.trials[self._j]
            return np.bincount(self._i, weights, len(self._sites))[self.anchors] - values[0]
        by_lag = np.zeros(self._torus)
        np.add.at(by_lag, (self._i, self._j), values[self._kind])
        maps = fft.irfft2(self._spectrum(self.trials) * fft.rfft2(by_lag), self._torus)
        return maps[self._sites.group, *grid.index.T] - values[0]

    def _by_class(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._kind, values, len(self.edges))

    def _by_lag(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if self._sites.lattice is None:
            return a[self._i] * b[self._j]
        product = (self._spectrum(a).conj() * self._spectrum(b)).sum(axis=0)
        return fft.irfft2(product, self._torus)[self._i, self._j]

    def _spectrum(self, values: np.ndarray) -> np.ndarray:
        sites = self._sites
        assert sites.lattice is not None
        maps = np.zeros((sites.group[-1] + 1, *sites.lattice.shape))
        maps[sites.group, *sites.lattice.index.T] = values
        return fft.rfft2(maps, self._torus)


def _some_of_each(kind: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The positions of up to `SAMPLED_LAGS` usable lags of each class, evenly spaced."""
    order = np.argsort(kind, kind="stable")
    order = order[usable[order]]
    classes = np.split(order, np.flatnonzero(np.diff(kind[order])) + 1)
    return np.concatenate([lags[:: len(lags) // SAMPLED_LAGS + 1] for lags in classes])


def _listed(sites: Sites, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both sites of each pair of an anchor and a site of its group."""
    first = []
    second = []
    for block in sites.blocks:
        start, stop = np.searchsorted(anchors, [block.start, block.stop])
        in_group = anchors[start:stop].astype(np.int32)
        others = np.arange(block.start, block.stop, dtype=np.int32)
        first.append(np.repeat(in_group, len(others)))
        second.append(np.tile(others, len(in_group)))
    return np.concatenate(first), np.concatenate(second)


def _edges(sites: Sites, p: float, longest: float | None, bins: Bins) -> np.ndarray:
    """Upper limits of the classes. On a lattice each short lag has a class of its own."""
    if hasattr(bins, "__len__"):
        edges = np.asarray(bins, dtype=float)
        if longest is not None or len(edges) < 2 or edges[0] < 0 or not (np.diff(edges) > 0).all():
            raise DataError("Edges in bins must rise from 0 or more, and replace max_distance.")
        return edges * NUDGE
    if longest is None:
        # Far-flung points would otherwise leave the bulk of the data in one class.
        bulk = np.hypot(*np.ptp(np.quantile(sites.xy, BULK, axis=0), axis=0))
        extent = min(sites.extent, BEYOND_BULK * bulk or np.inf)
        longest = max(extent / REACHES_ACROSS, min(sites.extent, SHORT_LAG * sites.spacing))
    if not longest > 0:
        raise DataError(f"max_distance must be above 0; got {longest!r}.")
    if bins is not None:
        check_count("bins", bins)
        return np.linspace(0, longest, int(np.asarray(bins)) + 1) * NUDGE
    near = np.array([0.0])
    if (grid := sites.lattice) is not None:
        i, j = np.indices([min(side, SHORT_LAG + 1) for side in grid.shape]).reshape(2, -1)
        lags = distance(i * grid.step[0], j * grid.step[1], p) / sites.spacing
        near = np.unique(lags[lags <= SHORT_LAG].round(8)) * sites.spacing
    limits = list(near[near <= longest * NUDGE])
    widest = max(longest / LEAST_CLASSES, sites.spacing)
    while limits[-1] < longest / NUDGE:
        width = np.clip(WIDENING * limits[-1], sites.spacing, widest)
        limits.append(min(limits[-1] + width, longest))
    return np.array(limits) * NUDGE
