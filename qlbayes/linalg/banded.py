"""The spherical correlation is zero beyond its range, so sorted sites give a banded matrix."""

from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas, lapack

from qlbayes.data.sites import Sites
from qlbayes.errors import FitError
from qlbayes.linalg.base import SMALLEST_PIVOT, Covariance, singular
from qlbayes.spatial.kernel import Kernel

KEPT_ENTRIES = 10_000_000  # in a band that is kept for the next matrix with its kernel
CHUNK = 30_000  # entries computed at a time, to stay in the processor's cache


class Banded:
    name = "banded Cholesky"
    exact = True

    def __init__(self, sites: Sites, kernel: Kernel, most_entries: int) -> None:
        self._most_entries = most_entries
        self._axis = int(np.argmax(sites.sides / kernel.reach))
        self._order = np.lexsort((sites.xy[:, self._axis], sites.group))
        self._xy = sites.xy[self._order]
        self._group = sites.group
        self._blocks = sites.blocks
        self._kept_band = lru_cache(2)(self._band)  # a kernel's, and that of a step in its range

    def entries(self, kernel: Kernel) -> int:
        """The size of the band."""
        reach = kernel.reach[self._axis]
        lines = (self._xy[block, self._axis] for block in self._blocks)
        widths = (np.searchsorted(x, x + reach, "right") - np.arange(len(x)) for x in lines)
        return len(self._xy) * int(max(width.max() for width in widths))

    def at(self, kernel: Kernel, signal: float, noise: np.ndarray) -> Covariance:
        entries = self.entries(kernel)
        order = self._order
        if entries > self._most_entries:  # a search takes this as a bad step, and shortens it
            raise FitError("The range is too long for a banded matrix to fit in memory.")
        width = entries // len(order)
        band_of = self._kept_band if entries <= KEPT_ENTRIES else self._band
        back = np.argsort(order)

        def multiply(b: np.ndarray) -> np.ndarray:
            band = band_of(kernel, width).T
            columns = [blas.dsbmv(width - 1, signal, band, x, lower=1) for x in b[order].T]
            return np.column_stack(columns)[back] + noise[:, None] * b

        @cache
        def factor() -> np.ndarray:
            band = signal * band_of(kernel, width)
            band[:, 0] += noise[order]
            lower, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
            if failed or lower[0].min() < SMALLEST_PIVOT:
                raise singular()
            return lower

        return Covariance(
            multiply,
            lambda b: lapack.dpbtrs(factor(), b[order], lower=True)[0][back],
            lambda: 2 * np.log(factor()[0]).sum(),
        )

    def _band(self, kernel: Kernel, width: int) -> np.ndarray:
        """By site, its correlation with itself and with the sites that follow it."""
        x, y, group = (
            sliding_window_view(np.pad(values, (0, width - 1)), width)
            for values in (*self._xy.T, self._group)
        )
        band = np.empty(x.shape)
        rows = max(CHUNK // width, 1)
        for start in range(0, len(band), rows):
            part = slice(start, start + rows)
            band[part] = kernel(x[part] - x[part, :1], y[part] - y[part, :1])
            band[part] *= group[part] == group[part, :1]
        return band
