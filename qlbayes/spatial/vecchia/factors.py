"""Sparse triangular factors: multiplying and solving with one, and adding noisy data to it.

Row i of `conditioning` lists earlier sites in ascending order, padded with the index one past the
last site. So the arrays that they index have one more row, which stays zero. With W the
weights on those sets and v the conditional variances, ``inv(K) = (I - W)' diag(1 / v) (I - W)``.

The compiled loops avoid slice assignment and NumPy's helpers, which take seconds to compile.
"""

from typing import NamedTuple

import numpy as np

from qlbayes.jit import compiled

COLUMNS_A_SWEEP = 3  # most of a sweep's time goes to reading the weights, so they share that


class Absorbed(NamedTuple):
    """What the data at and below each site add to the precision."""

    diagonal: np.ndarray
    cross: np.ndarray  # to its entries with its conditioning set


class Pattern:
    """The entries that an incomplete Cholesky factor keeps: the sets, or `wider` ones."""

    def __init__(self, conditioning: np.ndarray, wider: np.ndarray | None = None) -> None:
        self.conditioning = conditioning if wider is None else wider
        n, m = self.conditioning.shape
        self._place = np.zeros(conditioning.shape, np.uint8)
        self._slots = np.full((n, m * (m - 1) // 2), m, np.uint8)
        _locate(conditioning, self.conditioning, self._place, self._slots)

    def absorb(
        self,
        weights: np.ndarray,
        variance: np.ndarray,
        precision: np.ndarray,
        cross: np.ndarray | None = None,
    ) -> Absorbed:
        """Fold noisy observations of each site into the conditionals, from fine to coarse.

        This is the incomplete Cholesky factor of ``inv(K) + diag(precision)`` (Schäfer, Katzfuss
        and Owhadi 2021). Data that link sites also give `cross`, which is overwritten.
        """
        n, m = self.conditioning.shape
        diagonal = np.append(precision, 0.0)
        if cross is None:
            cross = np.zeros((n, m + 1))  # the last column takes the entries that are dropped
        _absorb(self.conditioning, self._place, self._slots, weights, variance, diagonal, cross)
        return Absorbed(diagonal[:n], cross[:, :m])

    def posterior(
        self, weights: np.ndarray, variance: np.ndarray, diagonal: np.ndarray, cross: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the innovation variances, given the data that were absorbed."""
        shrink = 1 / (1 + variance * diagonal)
        new_weights = np.empty(cross.shape)
        _reweigh(self._place, weights, variance, shrink, cross, new_weights)
        return new_weights, variance * shrink

    def covariances(self, weights: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
        """Under a `posterior`: each site's variance, and its covariances with its set, and a 0.

        These are Takahashi's equations without the entries that the factor drops. They are the
        exact slopes of the incomplete factor's log determinant.
        """
        n, m = self.conditioning.shape
        total, covariance = np.append(variance, 0.0), np.zeros((n, m + 1))
        _select(self.conditioning, self._slots, weights, total, covariance)
        return total[:n], covariance


@compiled()
def _locate(
    conditioning: np.ndarray, wider: np.ndarray, place: np.ndarray, slots: np.ndarray
) -> None:
    """Each neighbour's place in `wider`; and for each pair k < j there, that of k in j's row."""
    n, m = wider.shape
    column = np.zeros(n + 1, np.uint8)  # each site's in the present row, from 1; 0 if it has none
    slot = np.zeros(m + 1, np.uint8)
    for i in range(n):
        for j in range(m):
            column[wider[i, j]] = j + 1
        for j in range(conditioning.shape[1]):
            place[i, j] = column[conditioning[i, j]] - 1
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
    conditioning: np.ndarray,
    place: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    diagonal: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Integrate out each site in turn, from the last.

    With w its weights, v its variance, and o and c its `diagonal` and `cross`, it adds
    ``w x' + c y'`` to its neighbours' precision, where ``x = (o w + c) / (1 + v o)`` and
    ``y = (w - v c) / (1 + v o)``. In this form no large terms cancel.
    """
    n, m = conditioning.shape
    w = np.zeros(m)
    c = np.zeros(m)
    x = np.zeros(m)
    y = np.zeros(m)
    for i in range(n - 1, -1, -1):
        diagonal[i] = max(diagonal[i], 0.0)  # the dropped entries can leave it below 0
        o = diagonal[i]
        v = variance[i]
        shrink = 1 / (1 + v * o)
        for j in range(m):
            w[j] = 0.0
        for j in range(place.shape[1]):
            w[place[i, j]] += weights[i, j]
        for j in range(m):
            c[j] = cross[i, j]
            x[j] = (o * w[j] + c[j]) * shrink
            y[j] = (w[j] - v * c[j]) * shrink
        for j in range(m):
            neighbour = conditioning[i, j]
            if neighbour < n:
                w_j = w[j]
                c_j = c[j]
                diagonal[neighbour] += w_j * x[j] + c_j * y[j]
                first = np.uint64(j * (j - 1) // 2)  # unsigned, so that no index is wrapped
                for k in range(np.uint64(j)):
                    cross[neighbour, slots[i, first + k]] += w_j * x[k] + c_j * y[k]


@compiled()
def _reweigh(
    place: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    shrink: np.ndarray,
    cross: np.ndarray,
    result: np.ndarray,
) -> None:
    """The y of `_absorb`, for every site."""
    for i in range(len(cross)):
        for j in range(cross.shape[1]):
            result[i, j] = -variance[i] * shrink[i] * cross[i, j]
        for j in range(place.shape[1]):
            result[i, place[i, j]] += shrink[i] * weights[i, j]


@compiled(fastmath={"contract", "reassoc"})
def _select(
    conditioning: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """From the first site on. `variance` starts as that of the innovations."""
    n, m = conditioning.shape
    for i in range(n):
        for j in range(m):
            neighbour = conditioning[i, j]
            if neighbour < n:
                w_j = weights[i, j]
                total = variance[neighbour] * w_j
                first = np.uint64(j * (j - 1) // 2)
                for k in range(np.uint64(j)):
                    between = covariance[neighbour, slots[i, first + k]]
                    total += between * weights[i, k]
                    covariance[i, k] += between * w_j
                covariance[i, j] = total
        explained = 0.0
        for j in range(m):
            explained += weights[i, j] * covariance[i, j]
        variance[i] += max(explained, 0.0)  # the dropped entries can leave it below 0


def sweep(
    conditioning: np.ndarray,
    weights: np.ndarray,
    b: np.ndarray,
    inverse: bool = False,
    transpose: bool = False,
) -> np.ndarray:
    """Multiply the columns of `b` by I - W, its inverse, its transpose, or both."""
    n, count = b.shape
    columns = np.zeros((count + -count % COLUMNS_A_SWEEP, n + 1))
    columns[:count, :n] = b.T
    for first in range(0, count, COLUMNS_A_SWEEP):
        _sweep(conditioning, weights, *columns[first : first + COLUMNS_A_SWEEP], inverse, transpose)
    return columns[:count, :n].T


@compiled(fastmath={"contract"})  # vector gathers would be slower
def _sweep(
    conditioning: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    inverse: bool,
    transpose: bool,
) -> None:
    """In place. An inverse reads the values that it has already changed; a product does not."""
    n, m = conditioning.shape
    sign = 1.0 if inverse else -1.0
    for step in range(n):
        i = step if inverse != transpose else n - 1 - step
        if transpose:
            x_i = sign * x[i]
            y_i = sign * y[i]
            z_i = sign * z[i]
            for j in range(m):
                neighbour = conditioning[i, j]
                weight = weights[i, j]
                x[neighbour] += weight * x_i
                y[neighbour] += weight * y_i
                z[neighbour] += weight * z_i
        else:
            x_sum = y_sum = z_sum = 0.0
            for j in range(m):
                neighbour = conditioning[i, j]
                weight = weights[i, j]
                x_sum += weight * x[neighbour]
                y_sum += weight * y[neighbour]
                z_sum += weight * z[neighbour]
            x[i] += sign * x_sum
            y[i] += sign * y_sum
            z[i] += sign * z_sum
