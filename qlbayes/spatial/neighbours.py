"""Vecchia's approximation: each site depends on a few neighbours that come before it.

With sites ordered from coarse to fine, site i is ``weights[i] @ f[parents[i]]`` plus an
independent innovation. Rows of `parents` are padded with the index one past the last site,
so the arrays that they index have a spare last row, which stays zero.

The compiled loops avoid slice assignment and NumPy's helpers, which take seconds to compile.
"""

import numpy as np
from numba import njit

from qlbayes.data.sites import Sites
from qlbayes.spatial.correlation import Correlation, Lags
from qlbayes.spatial.ordering import find_neighbours

JITTER = 1e-9  # keeps smooth kernels and nearly equal sites invertible
_CHUNK = 512


class Neighbours:
    """The order of the sites, and each one's parents as positions in that order."""

    def __init__(self, sites: Sites, model: Correlation, count: int) -> None:
        n = len(sites)
        self.order, nearest = find_neighbours(sites, count)
        # The latest parent goes last, so that a sweep waits least for it.
        self.parents = np.sort(nearest, axis=1)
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
            self._chunks.append((self.parents[chunk], Lags(dx, dy, model)))

    def stencils(self, model: Correlation) -> tuple[np.ndarray, np.ndarray]:
        """Each stencil's weights on the parents, and the variance of its innovation."""
        parts = [_condition(lags.kernel(model), p, len(self.order)) for p, lags in self._chunks]
        weights, variance = zip(*parts)
        return np.concatenate(weights), np.concatenate(variance)

    def conditionals(self, model: Correlation) -> tuple[np.ndarray, np.ndarray]:
        """The same for each site."""
        weights, variance = self.stencils(model)
        return weights.take(self.stencil, axis=0), variance[self.stencil]


@njit(cache=True)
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


@njit(cache=True, fastmath=True, error_model="numpy")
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


@njit(cache=True, fastmath={"contract"}, error_model="numpy")  # vector gathers would be slower
def absorb(
    parents: np.ndarray, weights: np.ndarray, variance: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fold noisy observations of each site into the conditionals, from fine to coarse.

    This is the incomplete Cholesky factor of ``inv(K) + diag(precision)`` on the pattern of
    the parents (Schäfer, Katzfuss and Owhadi 2021). It returns what the data at and below
    each site add to its diagonal entry and to its entries with its parents.
    """
    n, m = parents.shape
    own, cross = np.zeros(n + 1), np.zeros((n + 1, m))
    prior, joint = np.zeros(n + 1), np.zeros(n + 1)  # row i scattered; zero elsewhere
    for i in range(n - 1, -1, -1):
        own[i] = max(own[i] + precision[i], 0.0)
        v = variance[i]
        a, b = 1 / np.sqrt(v), np.sqrt(v / (1 + v * own[i]))
        for j in range(m):
            prior[parents[i, j]] = weights[i, j] * a
            joint[parents[i, j]] = (weights[i, j] / v - cross[i, j]) * b
        prior[n], joint[n] = 0.0, 0.0
        for j in range(m):
            p = parents[i, j]
            if p < n:
                x, y = prior[p], joint[p]
                own[p] += x * x - y * y
                for k in range(m):
                    cross[p, k] += x * prior[parents[p, k]] - y * joint[parents[p, k]]
        for j in range(m):
            prior[parents[i, j]], joint[parents[i, j]] = 0.0, 0.0
    return own[:n], cross[:n]


def sweep(
    parents: np.ndarray, weights: np.ndarray, b: np.ndarray, inverse: bool, transpose: bool
) -> np.ndarray:
    """Multiply the columns of `b` by I - W, its inverse, its transpose, or both."""
    result = np.zeros((b.shape[1], len(b) + 1))
    result[:, :-1] = b.T
    _sweep_rows(parents, weights, result, inverse, transpose)
    return result[:, :-1].T


@njit(cache=True, fastmath=True)
def _sweep_rows(
    parents: np.ndarray, weights: np.ndarray, rows: np.ndarray, inverse: bool, transpose: bool
) -> None:
    n, m = parents.shape
    sign = 1.0 if inverse else -1.0
    for c in range(len(rows)):
        x = rows[c]
        for step in range(n):
            i = step if inverse != transpose else n - 1 - step
            if transpose:
                value = sign * x[i]
                for j in range(m):
                    x[parents[i, j]] += weights[i, j] * value
            else:
                value = 0.0
                for j in range(m):
                    value += weights[i, j] * x[parents[i, j]]
                x[i] += sign * value
