"""Vecchia's approximation: each site depends on a few neighbours that come before it.

With sites ordered from coarse to fine, site i is ``weights[i] @ f[parents[i]]`` plus an
independent innovation. Rows of `parents` are padded with the index one past the last site,
so the arrays that they index have a spare last row, which stays zero.

The compiled loops avoid slice assignment and NumPy's helpers, which take seconds to compile.
"""

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from qlbayes.data.sites import Sites
from qlbayes.spatial.correlation import Correlation, Lags

JITTER = 1e-9  # keeps smooth kernels and nearly equal sites invertible
_CHUNK = 512
_TIE_BREAK = np.array([1.0, 0.381966]) * 1e-4  # ranks equal distances alike everywhere


class Neighbours:
    """The order of the sites, and each one's parents as positions in that order."""

    def __init__(self, sites: Sites, model: Correlation, count: int) -> None:
        n = len(sites)
        count = max(1, min(count, max(b.stop - b.start for b in sites.blocks) - 1))
        self.order = np.empty(n, dtype=np.int64)
        self.parents = np.full((n, count), n, dtype=np.uint32)
        for block in sites.blocks:
            xy = sites.upright(block)
            order = np.lexsort(xy.T)
            order = order[_coarse_to_fine(xy[order])]
            self.order[block] = block.start + order
            found = _earlier_neighbours(xy[order], count)
            self.parents[block] = np.where(found < 0, n, block.start + found)
        self.parents.sort(axis=1)  # the latest last, so that a sweep waits least for them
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
        return weights[self.stencil], variance[self.stencil]


def _coarse_to_fine(xy: np.ndarray) -> np.ndarray:
    """An order in which every prefix covers the area evenly: one site a cell, as cells halve."""
    rest, taken = np.arange(len(xy)), [np.empty(0, dtype=np.int64)]
    size = 2.0 ** np.ceil(np.log2(xy.max() + 1))
    for _ in range(28):
        cell = np.floor(xy / size + 0.5)
        key = cell[:, 0] * (cell[:, 1].max() + 1) + cell[:, 1]
        free = rest[~np.isin(key[rest], key[np.concatenate(taken)])]
        off_centre = ((xy[free] / size - cell[free]) ** 2).sum(axis=1)
        free = free[np.lexsort((off_centre, key[free]))]
        chosen = free[np.unique(key[free], return_index=True)[1]]
        # Cell centres go before edge midpoints, which is the maximin order on a lattice.
        parity = cell[chosen] % 2
        taken.append(chosen[np.lexsort((parity[:, 0], -parity.sum(axis=1)))])
        rest, size = np.setdiff1d(rest, chosen, assume_unique=True), size / 2
        if not len(rest):
            break
    return np.concatenate([*taken, rest])


def _earlier_neighbours(xy: np.ndarray, count: int) -> np.ndarray:
    """For each point, its nearest earlier ones; -1 where there are too few."""
    found = np.full((len(xy), count), -1)
    start = 1
    while start < len(xy):
        stop = min(len(xy), max(int(1.4 * start), 2 * count + 2))
        tree, todo, k = KDTree(xy[:stop]), np.arange(start, stop), int(1.6 * count)
        while len(todo):
            k = min(max(k, 2), stop)
            near = tree.query(xy[todo] + _TIE_BREAK, k)[1]
            earlier = near < todo[:, None]
            first = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
            picks = np.take_along_axis(np.where(earlier, near, -1), first, axis=1)
            found[todo, : picks.shape[1]] = picks
            todo, k = todo[earlier.sum(axis=1) < np.minimum(count, todo)], 2 * k
        start = stop
    return found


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
