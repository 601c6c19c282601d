"""Many small regressions at once: each point on its few neighbours.

A *stencil* is m neighbours and then the point itself, as members 0 to m. Arrays have the stencil
as their last axis, so that the compiled loops vectorise over stencils. A value for each pair of
members k < j is *packed* in row ``j (j - 1) / 2 + k``.
"""

import numpy as np

from qlbayes.jit import compiled

JITTER = 1e-9  # the least variance left: it keeps smooth kernels and nearly equal sites invertible
CACHED_VALUES = 80_000  # packed values that stay in the processor's cache while they are factored
LANES = 16  # stencils come in multiples of this, which fill the widest vector instructions


def stencils_at_a_time(neighbours: int) -> int:
    """How many stencils of this size to pass to `regress` together."""
    pairs = neighbours * (neighbours + 1) // 2
    return max(CACHED_VALUES // pairs // LANES, 1) * LANES


@compiled()
def packed_gaps(values: np.ndarray) -> np.ndarray:
    """The differences between the members' `values`, which are (member, stencil)."""
    members, stencils = values.shape
    gaps = np.empty((members * (members - 1) // 2, stencils))
    for j in range(members):
        for k in range(j):
            for s in range(stencils):
                gaps[j * (j - 1) // 2 + k, s] = values[j, s] - values[k, s]
    return gaps


@compiled()
def packed_look_ups(cells: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The `table`'s value at each difference of the members' `cells`; its middle is for 0."""
    members, stencils = cells.shape
    middle = len(table) // 2
    values = np.empty((members * (members - 1) // 2, stencils))
    for j in range(members):
        for k in range(j):
            row = values[j * (j - 1) // 2 + k]
            for s in range(stencils):
                row[s] = table[np.uint64(middle + cells[j, s] - cells[k, s])]
    return values


@compiled(fastmath=True, error_model="numpy")
def regress(packed: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights inv(C) c as (stencil, neighbour), and the variance v - c' inv(C) c that is left.

    Each stencil's covariance is [[C, c], [c', v]]. `diagonal` is (member, stencil), and `packed`
    has the other entries; it is overwritten by the Cholesky factor L.
    """
    members, stencils = diagonal.shape
    m = members - 1
    inverse_pivots = np.zeros((members, stencils))
    left = np.zeros(stencils)
    for j in range(members):
        row_j = j * (j - 1) // 2
        for s in range(stencils):
            left[s] = diagonal[j, s]
        for k in range(j):  # L_jk = (C_jk - the sum over q < k of L_jq L_kq) / L_kk
            row_k = k * (k - 1) // 2
            entry = packed[row_j + k]
            for q in range(0, k - 3, 4):  # four terms for each load and store of the entry
                a = row_j + q
                b = row_k + q
                for s in range(stencils):
                    entry[s] -= (
                        packed[a, s] * packed[b, s]
                        + packed[a + 1, s] * packed[b + 1, s]
                        + packed[a + 2, s] * packed[b + 2, s]
                        + packed[a + 3, s] * packed[b + 3, s]
                    )
            for q in range(k - k % 4, k):
                for s in range(stencils):
                    entry[s] -= packed[row_j + q, s] * packed[row_k + q, s]
            for s in range(stencils):
                entry[s] *= inverse_pivots[k, s]
                left[s] -= entry[s] ** 2
        for s in range(stencils):
            left[s] = max(left[s], JITTER)
            inverse_pivots[j, s] = 1 / np.sqrt(left[s])

    # The last row of the factor is inv(L) c, so back substitution gives the weights.
    weights = np.zeros((stencils, m))
    last_row = m * (m - 1) // 2
    for k in range(m - 1, -1, -1):
        entry = packed[last_row + k]
        for j in range(k + 1, m):
            below = packed[j * (j - 1) // 2 + k]
            solved = packed[last_row + j]
            for s in range(stencils):
                entry[s] -= below[s] * solved[s]
        for s in range(stencils):
            entry[s] *= inverse_pivots[k, s]
            weights[s, k] = entry[s]
    return weights, left
