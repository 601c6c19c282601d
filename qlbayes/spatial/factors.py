"""Sparse triangular factors: multiplying and solving with one, and adding noisy data to it.

Row i of `parents` lists earlier sites in ascending order, padded with the index one past the
last site. So the arrays that they index have a spare last row, which stays zero.

The compiled loops avoid slice assignment and NumPy's helpers, which take seconds to compile.
"""

import numpy as np

from qlbayes.jit import compiled


class Pattern:
    """The entries that an incomplete Cholesky factor keeps: the `parents`, or a `wider` set."""

    def __init__(self, parents: np.ndarray, wider: np.ndarray | None = None) -> None:
        self.parents = parents if wider is None else wider
        n, m = self.parents.shape
        self._place = np.zeros(parents.shape, np.uint8)
        self._slots = np.full((n, m * (m - 1) // 2), m, np.uint8)
        _locate(parents, self.parents, self._place, self._slots)

    def absorb(
        self, weights: np.ndarray, variance: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fold noisy observations of each site into the conditionals, from fine to coarse.

        This is the incomplete Cholesky factor of ``inv(K) + diag(precision)`` (Schäfer, Katzfuss
        and Owhadi 2021). It returns what the data at and below each site add to its diagonal
        entry and to its entries with its parents.
        """
        n, m = self.parents.shape
        own, cross = np.append(precision, 0.0), np.zeros((n, m + 1))  # the last column is dropped
        _absorb(self.parents, self._place, self._slots, weights, variance, own, cross)
        return own[:n], cross[:, :m]

    def posterior(
        self, weights: np.ndarray, variance: np.ndarray, own: np.ndarray, cross: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the innovation variances, given the data that were absorbed."""
        shrink, result = 1 / (1 + variance * own), np.empty(cross.shape)
        _reweigh(self._place, weights, variance, shrink, cross, result)
        return result, variance * shrink


@compiled()
def _locate(parents: np.ndarray, wider: np.ndarray, place: np.ndarray, slots: np.ndarray) -> None:
    """Each parent's place in `wider`; and for each pair k < j there, the place of k in j's row."""
    n, m = wider.shape
    column, slot = np.zeros(n + 1, np.uint8), np.zeros(m + 1, np.uint8)  # columns count from 1
    for i in range(n):
        for j in range(m):
            column[wider[i, j]] = j + 1
        for j in range(parents.shape[1]):
            place[i, j] = column[parents[i, j]] - 1
        for j in range(1, m):
            if wider[i, j] < n:
                for k in range(j):
                    slot[k + 1] = m
                for s in range(m):
                    slot[column[wider[wider[i, j], s]]] = s
                for k in range(j):
                    slots[i, j * (j - 1) // 2 + k] = slot[k + 1]
        for j in range(m):
            column[wider[i, j]] = 0


@compiled(fastmath={"contract"}, error_model="numpy")
def _absorb(
    parents: np.ndarray,
    place: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    own: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Each site passes ``w x' + c y'`` to its parents: a form in which no large terms cancel."""
    n, m = parents.shape
    w, c, x, y = np.zeros(m), np.zeros(m), np.zeros(m), np.zeros(m)
    for i in range(n - 1, -1, -1):
        own[i] = max(own[i], 0.0)
        v, o = variance[i], own[i]
        shrink = 1 / (1 + v * o)
        for j in range(m):
            w[j] = 0.0
        for j in range(place.shape[1]):
            w[place[i, j]] += weights[i, j]
        for j in range(m):
            c[j] = cross[i, j]
            x[j], y[j] = (o * w[j] + c[j]) * shrink, (w[j] - v * c[j]) * shrink
        for j in range(m):
            p, a, b, first = parents[i, j], w[j], c[j], np.uint64(j * (j - 1) // 2)
            if p < n:
                own[p] += a * x[j] + b * y[j]
                for k in range(np.uint64(j)):
                    cross[p, slots[i, first + k]] += a * x[k] + b * y[k]


@compiled()
def _reweigh(
    place: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    shrink: np.ndarray,
    cross: np.ndarray,
    result: np.ndarray,
) -> None:
    for i in range(len(cross)):
        for j in range(cross.shape[1]):
            result[i, j] = -variance[i] * shrink[i] * cross[i, j]
        for j in range(place.shape[1]):
            result[i, place[i, j]] += shrink[i] * weights[i, j]


def sweep(
    parents: np.ndarray, weights: np.ndarray, b: np.ndarray, inverse: bool, transpose: bool
) -> np.ndarray:
    """Multiply the columns of `b` by I - W, its inverse, its transpose, or both."""
    n, k = b.shape
    result = np.zeros((k + -k % 3, n + 1))
    result[:k, :n] = b.T
    for first in range(0, k, 3):
        _sweep(parents, weights, *result[first : first + 3], inverse, transpose)
    return result[:k, :n].T


@compiled(fastmath={"contract"})  # vector gathers would be slower
def _sweep(
    parents: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    inverse: bool,
    transpose: bool,
) -> None:
    """Three columns at once, since most of the time goes to reading the weights."""
    n, m = parents.shape
    sign = 1.0 if inverse else -1.0
    for step in range(n):
        i = step if inverse != transpose else n - 1 - step
        if transpose:
            a, b, c = sign * x[i], sign * y[i], sign * z[i]
            for j in range(m):
                p, w = parents[i, j], weights[i, j]
                x[p] += w * a
                y[p] += w * b
                z[p] += w * c
        else:
            a, b, c = 0.0, 0.0, 0.0
            for j in range(m):
                p, w = parents[i, j], weights[i, j]
                a, b, c = a + w * x[p], b + w * y[p], c + w * z[p]
            x[i] += sign * a
            y[i] += sign * b
            z[i] += sign * c
