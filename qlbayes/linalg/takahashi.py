"""Selected inversion: some entries of the inverse S of ``L D L'``, without the rest.

Takahashi's equations (Rue and Held 2005, section 2.3) run from the last column to the first:

    S[i, j] = (i == j) / D[j] - sum over k > j of S[i, k] L[k, j],    for i >= j.

They need S only where the factor has, or could have, an entry.
"""

import numpy as np
from scipy import sparse

from qlbayes.jit import compiled


def inverse_entries(
    L: sparse.csc_array, D: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """``S[rows, columns]``, on or below the diagonal. L is unit lower triangular."""
    wanted = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=L.shape)
    by_row = sparse.csr_array(abs(L) + wanted)
    start, row = _filled_pattern(by_row.indptr.astype(np.int64), by_row.indices.astype(np.int32))
    S = _recurse(start, row, L.indptr.astype(np.int64), L.indices.astype(np.int32), L.data, D)
    return np.asarray(sparse.csc_array((S, row, start), shape=L.shape)[rows, columns])


@compiled()
def _filled_pattern(row_start: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symbolic factor of a lower triangle that is given by rows, as sorted columns.

    Row i has an entry in each column on the paths of the elimination tree from its own entries
    up to i. The first pass counts those, and the second writes them down.
    """
    size = len(row_start) - 1
    parent = np.full(size, -1)
    start = np.zeros(size + 1, np.int64)
    row = np.empty(0, np.int32)
    for writing in range(2):
        count = np.zeros(size, np.int64)
        last_row = np.full(size, -1)
        for i in range(size):
            last_row[i] = i
            if writing:
                row[start[i]] = i
            count[i] = 1
            for entry in range(row_start[i], row_start[i + 1]):
                j = np.int64(column[entry])
                while last_row[j] != i:
                    last_row[j] = i
                    if writing:
                        row[start[j] + count[j]] = i
                    count[j] += 1
                    if parent[j] < 0:
                        parent[j] = i
                    j = parent[j]
        if not writing:
            for k in range(size):
                start[k + 1] = start[k] + count[k]
            row = np.empty(start[size], np.int32)
    return start, row


@compiled()
def _recurse(
    start: np.ndarray,
    row: np.ndarray,
    L_start: np.ndarray,
    L_row: np.ndarray,
    L_value: np.ndarray,
    D: np.ndarray,
) -> np.ndarray:
    """S on the filled pattern."""
    size = len(D)
    S = np.zeros(len(row))
    L_column = np.zeros(size)  # column j of L, spread out
    product = np.zeros(size)  # S times that column; right only at the rows of its pattern
    for j in range(size - 1, -1, -1):
        for entry in range(L_start[j], L_start[j + 1]):
            L_column[L_row[entry]] = L_value[entry]
        below = row[start[j] + 1 : start[j + 1]]
        for i in below:
            product[i] = 0.0
        for k in below:
            L_kj = L_column[k]
            total = S[start[k]] * L_kj
            for entry in range(start[k] + 1, start[k + 1]):  # S is stored below its diagonal only
                i = row[entry]
                product[i] += S[entry] * L_kj
                total += S[entry] * L_column[i]
            product[k] += total
        S[start[j]] = 1 / D[j]
        for entry in range(start[j] + 1, start[j + 1]):
            S[entry] = -product[row[entry]]
            S[start[j]] += product[row[entry]] * L_column[row[entry]]
        for entry in range(L_start[j], L_start[j + 1]):
            L_column[L_row[entry]] = 0.0
    return S
