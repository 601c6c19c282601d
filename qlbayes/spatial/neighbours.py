"""Vecchia's approximation: each site depends on a few neighbours that come before it.

With sites ordered from coarse to fine, site i is ``weights[i] @ f[parents[i]]`` plus an
independent innovation. `factors` describes the layout of `parents`, and does the algebra.
"""

import numpy as np

from qlbayes.data.sites import Sites
from qlbayes.jit import compiled
from qlbayes.spatial.kernel import Kernel, Lags
from qlbayes.spatial.ordering import find_neighbours

JITTER = 1e-9  # keeps smooth kernels and nearly equal sites invertible
_CHUNK = 512


class Neighbours:
    """The order of the sites, and each one's parents as positions in that order.

    `wider` lists the parents and the next nearest earlier sites, `spare` more in all.
    """

    def __init__(self, sites: Sites, kernel: Kernel, count: int, spare: int = 0) -> None:
        n = len(sites)
        self.order, nearest = find_neighbours(sites, count + spare)
        self.parents = np.sort(nearest[:, :count], axis=1)
        self.wider = np.sort(nearest, axis=1) if spare else self.parents
        count = self.parents.shape[1]
        # On a lattice, sites whose parents lie alike share one stencil, computed once.
        first = self.stencil = np.arange(n)
        if (grid := sites.lattice) is not None:
            code = grid.index[self.order] @ [2 * grid.shape[1], 1]
            lags = np.where(self.parents < n, np.append(code, 0)[self.parents] - code[:, None], 0)
            rows = lags.astype(np.int32).view(f"V{4 * count}").ravel()
            _, first, self.stencil = np.unique(rows, return_index=True, return_inverse=True)
        xy, chunks = sites.xy[self.order], np.split(first, range(_CHUNK, len(first), _CHUNK))
        self._chunks = []
        for chunk in chunks:
            dx, dy = _pair_lags(xy, self.parents, chunk)
            self._chunks.append((self.parents[chunk], Lags(dx, dy, kernel)))

    def stencils(self, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """Each stencil's weights on the parents, and the variance of its innovation."""
        parts = [
            _condition(lags.correlations(kernel), p, len(self.order)) for p, lags in self._chunks
        ]
        weights, variance = zip(*parts)
        return np.concatenate(weights), np.concatenate(variance)

    def conditionals(self, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """The same for each site."""
        weights, variance = self.stencils(kernel)
        return weights.take(self.stencil, axis=0), variance[self.stencil]


@compiled()
def _pair_lags(xy: np.ndarray, parents: np.ndarray, chunk: np.ndarray) -> np.ndarray:
    """Lags among each site's parents and itself, as (axis, packed lower triangle, site)."""
    n, m = parents.shape
    size = len(chunk)
    lags = np.zeros((2, m * (m + 1) // 2, size))
    for j in range(1, m + 1):
        for k in range(j):
            for s in range(size):
                a = chunk[s] if j == m else np.int64(parents[chunk[s], j])
                b = np.int64(parents[chunk[s], k])
                if a < n and b < n:
                    lags[0, j * (j - 1) // 2 + k, s] = xy[a, 0] - xy[b, 0]
                    lags[1, j * (j - 1) // 2 + k, s] = xy[a, 1] - xy[b, 1]
    return lags


@compiled(fastmath=True, error_model="numpy")
def _condition(low: np.ndarray, parents: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Many small Cholesky factors at once; the site is the inner loop, so that it vectorises."""
    size, m = parents.shape
    weights, variance = np.zeros((size, m)), np.zeros(size)
    for s in range(size):
        for j in range(m - 1, -1, -1):
            if parents[s, j] < n:
                break
            for k in range(j):
                low[j * (j - 1) // 2 + k, s] = 0
            low[m * (m - 1) // 2 + j, s] = 0
    inverse, left = np.zeros((m, size)), np.zeros(size)
    for j in range(m + 1):
        row = j * (j - 1) // 2
        for s in range(size):
            left[s] = 1 + JITTER
        for k in range(j):
            entry = low[row + k]
            for q in range(k):
                a, b = low[row + q], low[k * (k - 1) // 2 + q]
                for s in range(size):
                    entry[s] -= a[s] * b[s]
            for s in range(size):
                entry[s] *= inverse[k, s]
                left[s] -= entry[s] ** 2
        for s in range(size):
            if j < m:
                inverse[j, s] = 1 / np.sqrt(max(left[s], JITTER))
            else:
                variance[s] = max(left[s], JITTER)
    for k in range(m - 1, -1, -1):
        entry = low[m * (m - 1) // 2 + k]
        for j in range(k + 1, m):
            a, b = low[j * (j - 1) // 2 + k], low[m * (m - 1) // 2 + j]
            for s in range(size):
                entry[s] -= a[s] * b[s]
        for s in range(size):
            entry[s] *= inverse[k, s]
            weights[s, k] = entry[s]
    return weights, variance
