"""The spherical correlation is zero beyond its range, so sorted sites give a banded matrix."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas, lapack

from qlbayes.data.sites import Sites
from qlbayes.errors import FitError
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.solvers.base import Covariance, singular

MAX_ENTRIES = 30_000_000  # in the band, for this solver to be chosen
CHUNK = 30_000  # entries computed at a time, to stay in the processor's cache


class Banded:
    name, exact = "banded Cholesky", True

    def __init__(self, sites: Sites, kernel: Kernel) -> None:
        self._axis = int(np.argmax(sites.sides / kernel.reach))
        self._order = np.lexsort((sites.xy[:, self._axis], sites.group))
        self._xy, self._group, self._blocks = sites.xy[self._order], sites.group, sites.blocks

    def entries(self, kernel: Kernel) -> int:
        """The size of the band."""
        reach = kernel.reach[self._axis]
        lines = (self._xy[block, self._axis] for block in self._blocks)
        widths = (np.searchsorted(x, x + reach, "right") - np.arange(len(x)) for x in lines)
        return len(self._xy) * int(max(width.max() for width in widths))

    def at(self, kernel: Kernel, signal: float, noise: np.ndarray) -> Covariance:
        entries, order = self.entries(kernel), self._order
        if entries > 2 * MAX_ENTRIES:  # a search takes this as a bad step, and shortens it
            raise FitError("The range is too long for a banded matrix to fit in memory.")
        width = entries // len(order)
        band = self._band(kernel, width)
        band *= signal
        band[:, 0] += noise[order]
        factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed or factor[0].min() < 1e-6:
            raise singular()
        back = np.argsort(order)

        def multiply(b: np.ndarray) -> np.ndarray:  # through the factor, which halves the memory
            halves = (blas.dtbmv(width - 1, factor, x, lower=1, trans=1) for x in b[order].T)
            columns = [blas.dtbmv(width - 1, factor, x, lower=1) for x in halves]
            return np.column_stack(columns)[back]

        return Covariance(
            multiply,
            lambda b: lapack.dpbtrs(factor, b[order], lower=True)[0][back],
            lambda: 2 * np.log(factor[0]).sum(),
        )

    def _band(self, kernel: Kernel, width: int) -> np.ndarray:
        """By site, its correlation with itself and with the sites that follow it."""
        x, y, group = (
            sliding_window_view(np.pad(values, (0, width - 1)), width)
            for values in (*self._xy.T, self._group)
        )
        band, rows = np.empty(x.shape), max(CHUNK // width, 1)
        for start in range(0, len(band), rows):
            part = slice(start, start + rows)
            band[part] = kernel(x[part] - x[part, :1], y[part] - y[part, :1])
            band[part] *= group[part] == group[part, :1]
        return band
