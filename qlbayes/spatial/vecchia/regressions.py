"""Many small regressions at once: each point on its conditioning set of m neighbours.

The neighbours and then the point are members 0 to m. Arrays have the regression as their last
axis, so that the compiled loops vectorise over regressions. A value for each pair of members
k < j is *packed* in row ``j (j - 1) / 2 + k``.

If C is the neighbours' covariance, c their covariance with the point and v its variance, then the
weights are ``w = inv(C) c`` and the conditional variance is ``v - c' w``.
"""

import numpy as np

from qlbayes.jit import compiled, in_place, inner

JITTER = 1e-9  # the least variance left: it keeps smooth kernels and nearly equal sites invertible
CACHED_VALUES = 80_000  # packed values that stay in the processor's cache while they are factored
LANES = 16  # regressions come in multiples of this, which fill the widest vector instructions


def batch_size(neighbours: int) -> int:
    """How many regressions of this size to pass to `regress` together."""
    pairs = neighbours * (neighbours + 1) // 2
    return max(CACHED_VALUES // pairs // LANES, 1) * LANES


@compiled()
def packed_gaps(values: np.ndarray) -> np.ndarray:
    """The differences between the members' `values`, which are (member, regression)."""
    members, count = values.shape
    gaps = np.empty((members * (members - 1) // 2, count))
    for j in range(members):
        for k in range(j):
            for s in range(count):
                gaps[j * (j - 1) // 2 + k, s] = values[j, s] - values[k, s]
    return gaps


@compiled()
def packed_look_ups(cells: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The `table`'s value at each difference of the members' `cells`; its middle is for 0."""
    members, count = cells.shape
    middle = len(table) // 2
    values = np.empty((members * (members - 1) // 2, count))
    for j in range(members):
        for k in range(j):
            row = values[j * (j - 1) // 2 + k]
            for s in range(count):
                row[s] = table[np.uint64(middle + cells[j, s] - cells[k, s])]
    return values


def regress(packed: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights as (regression, neighbour), and the conditional variances.

    `diagonal` holds the members' variances, and `packed` their covariances; it is overwritten.
    """
    m = len(diagonal) - 1
    inverse_pivots = diagonal.copy()
    factorise(packed, inverse_pivots)
    return np.ascontiguousarray(packed[len(packed) - m :].T), inverse_pivots[m] ** -2


@in_place
def factorise(packed: np.ndarray, diagonal: np.ndarray) -> None:
    """Replace the members' covariance by its Cholesky factor L, with the weights as its last row.

    `diagonal` becomes the reciprocal of L's diagonal, whose last entry is the conditional SD.
    """
    members, count = diagonal.shape
    for j in range(members):
        row_j = j * (j - 1) // 2
        left = diagonal[j]
        for k in range(j):  # L_jk = (C_jk - the sum over q < k of L_jq L_kq) / L_kk
            row_k = k * (k - 1) // 2
            entry = packed[row_j + k]
            for q in range(0, k - 3, 4):  # four terms for each load and store of the entry
                a = row_j + q
                b = row_k + q
                for s in range(count):
                    entry[s] -= (
                        packed[a, s] * packed[b, s]
                        + packed[a + 1, s] * packed[b + 1, s]
                        + packed[a + 2, s] * packed[b + 2, s]
                        + packed[a + 3, s] * packed[b + 3, s]
                    )
            for q in range(k - k % 4, k):
                for s in range(count):
                    entry[s] -= packed[row_j + q, s] * packed[row_k + q, s]
            for s in range(count):
                entry[s] *= diagonal[k, s]
                left[s] -= entry[s] * entry[s]
        for s in range(count):
            left[s] = 1 / np.sqrt(left[s] if left[s] > JITTER else JITTER)
    # The last row of L is inv(L) c, so back substitution gives the weights.
    back_substitute(packed, diagonal, packed[len(packed) - members + 1 :])


@inner
def back_substitute(packed: np.ndarray, inverse_pivots: np.ndarray, x: np.ndarray) -> None:
    """Replace x, which is (neighbour, regression), by ``inv(L') x``."""
    m, count = x.shape
    for k in range(m - 1, -1, -1):
        entry = x[k]
        for j in range(k + 1, m):
            below = packed[j * (j - 1) // 2 + k]
            solved = x[j]
            for s in range(count):
                entry[s] -= below[s] * solved[s]
        for s in range(count):
            entry[s] *= inverse_pivots[k, s]


@inner
def factorise_vjp(packed: np.ndarray, inverse_pivots: np.ndarray, d: np.ndarray) -> None:
    """Replace what `factorise` left in `packed` by the derivatives in the covariances.

    `d` holds those in the weights and, in its last row, in the conditional SD; it is used up.
    With ``a = inv(C) d_w - d_variance w``: ``d_c = a - d_variance w`` and ``d_C = -a w'``.
    """
    m = len(d) - 1
    count = d.shape[1]
    for j in range(m):  # forward substitution
        entry = d[j]
        for k in range(j):
            factor = packed[j * (j - 1) // 2 + k]
            solved = d[k]
            for s in range(count):
                entry[s] -= factor[s] * solved[s]
        for s in range(count):
            entry[s] *= inverse_pivots[j, s]
    back_substitute(packed, inverse_pivots, d[:m])
    w = packed[len(packed) - m :]
    for j in range(m - 1, -1, -1):
        for s in range(count):
            d[j, s] -= d[m, s] * inverse_pivots[m, s] / 2 * w[j, s]
    for j in range(m - 1, -1, -1):  # from the last, since w[j] is overwritten once it is done with
        for k in range(j):
            entry = packed[j * (j - 1) // 2 + k]
            for s in range(count):
                entry[s] = -d[j, s] * w[k, s] - d[k, s] * w[j, s]
        for s in range(count):
            w[j, s] = d[j, s] - d[m, s] * inverse_pivots[m, s] / 2 * w[j, s]
