"""Sums over pairs of sites by distance class: by FFT on a lattice, from a list elsewhere."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from qlbayes.data.sites import Sites
from qlbayes.errors import DataError, check_count
from qlbayes.spatial.kernel import distance

MAX_PAIRS = 10_000_000  # beyond this, an even sample of sites is paired with all the others

Bins = int | Sequence[float] | None


class Pairs:
    """Ordered pairs of trials within a group. Class 0 holds different trials at one site.

    `direction` is an angle in degrees, anticlockwise from the first axis, and a tolerance.
    """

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
        self._sites, self.trials = sites, trials
        self.edges = _edges(sites, p, max_distance, bins)
        self.anchors = np.arange(len(sites))
        if (grid := sites.lattice) is not None:
            reach = np.minimum(self.edges[-1] // grid.step, np.subtract(grid.shape, 1)).astype(int)
            self._torus = [fft.next_fast_len(int(m), real=True) for m in grid.shape + reach]
            i, j = np.meshgrid(*(np.arange(-r, r + 1) for r in reach), indexing="ij")
            self._i, self._j = i.ravel(), j.ravel()
            dx, dy = self._i * grid.step[0], self._j * grid.step[1]
        else:
            total = sum((block.stop - block.start) ** 2 for block in sites.blocks)
            self.anchors = self.anchors[:: -(-total // MAX_PAIRS)]
            self._i, self._j = _listed(sites, self.anchors)
            dx, dy = (values[self._j] - values[self._i] for values in sites.xy.T)
        length = distance(dx, dy, p)
        kind = np.searchsorted(self.edges, length)
        keep = (kind < len(self.edges)) & ((kind > 0) | (length == 0))
        if direction is not None:
            off = (np.degrees(np.arctan2(dy, dx)) - direction[0] + 90) % 180 - 90
            keep &= (np.abs(off) <= direction[1] + 1e-9) | (length == 0)
        self._i, self._j, self._kind = self._i[keep], self._j[keep], kind[keep]

        weight = np.rint(self._by_lag(trials, trials))
        self.count = self._by_class(weight)
        self.distance = self._by_class(weight * length[keep]) / np.maximum(self.count, 1)
        self.count[0] -= trials[self.anchors].sum()
        # A sample of each class's lags stands for it when a model is averaged over the class.
        order = np.argsort(self._kind, kind="stable")
        order = order[weight[order] > 0]
        parts = np.split(order, np.flatnonzero(np.diff(self._kind[order])) + 1)
        few = np.concatenate([part[:: len(part) // 200 + 1] for part in parts])
        self._sample = dx[keep][few], dy[keep][few], self._kind[few], weight[few]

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
        stencil = np.zeros(self._torus)
        np.add.at(stencil, (self._i, self._j), values[self._kind])
        maps = fft.irfft2(self._spectrum(self.trials) * fft.rfft2(stencil), self._torus)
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


def _listed(sites: Sites, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second = [], []
    for block in sites.blocks:
        start, stop = np.searchsorted(anchors, [block.start, block.stop])
        own = anchors[start:stop].astype(np.int32)
        others = np.arange(block.start, block.stop, dtype=np.int32)
        first.append(np.repeat(own, len(others)))
        second.append(np.tile(others, len(own)))
    return np.concatenate(first), np.concatenate(second)


def _edges(sites: Sites, p: float, longest: float | None, bins: Bins) -> np.ndarray:
    """Upper limits of the classes. On a lattice each short lag has a class of its own."""
    nudge = 1 + 1e-7  # a pair on a limit stays below it, whatever the units
    if hasattr(bins, "__len__"):
        edges = np.asarray(bins, dtype=float)
        if longest is not None or len(edges) < 2 or edges[0] < 0 or not (np.diff(edges) > 0).all():
            raise DataError("Edges in bins must rise from 0 or more, and replace max_distance.")
        return edges * nudge
    if longest is None:
        # Far-flung points would otherwise leave the bulk of the data in one class.
        bulk = np.hypot(*np.ptp(np.quantile(sites.xy, [0.05, 0.95], axis=0), axis=0))
        extent = min(sites.extent, 1.5 * bulk or np.inf)
        longest = max(extent / 3, min(sites.extent, 4 * sites.spacing))
    if not longest > 0:
        raise DataError(f"max_distance must be above 0; got {longest!r}.")
    if bins is not None:
        check_count("bins", bins)
        return np.linspace(0, longest, int(np.asarray(bins)) + 1) * nudge
    near = np.array([0.0])
    if (grid := sites.lattice) is not None:
        i, j = np.indices([min(side, 5) for side in grid.shape]).reshape(2, -1)
        lags = distance(i * grid.step[0], j * grid.step[1], p) / sites.spacing
        near = np.unique(lags[lags <= 4].round(8)) * sites.spacing
    limits, widest = list(near[near <= longest * nudge]), max(longest / 15, sites.spacing)
    while limits[-1] < longest / nudge:  # classes widen with distance
        limits.append(min(limits[-1] + np.clip(limits[-1] / 4, sites.spacing, widest), longest))
    return np.array(limits) * nudge
