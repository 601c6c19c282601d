"""The Cholesky factor of a sparse positive definite matrix, such as a precision.

SciPy has no sparse Cholesky, but SuperLU without pivoting gives one: ``M = L D L'``, with the rows
and columns of M in an order that keeps L sparse.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

# Up to this size a dense inverse takes less time than loading a compiled loop.
MOST_INVERTED_DENSELY = 1200


class SparseCholesky:
    """Solves, the log determinant, draws and variances of ``Normal(0, inverse(matrix))``.

    Pass the `order` of an earlier factor with the same pattern to skip the search for one.
    A matrix that is not positive definite raises `numpy.linalg.LinAlgError`.
    """

    def __init__(self, matrix: sparse.sparray, order: np.ndarray | None = None) -> None:
        self.size = matrix.shape[0]
        matrix = sparse.csc_array(matrix, dtype=float)
        self._given_order = np.arange(self.size) if order is None else order
        try:
            self._lu = splu(
                matrix if order is None else matrix[order][:, order],
                permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError("The matrix is singular.") from error
        self.order = self._given_order[np.argsort(self._lu.perm_c)]  # the row behind each of L's
        self.pivots = self._lu.U.diagonal()  # D
        if not (np.array_equal(self._lu.perm_r, self._lu.perm_c) and (self.pivots > 0).all()):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    @property
    def lower(self) -> sparse.csc_array:
        """L, which has a unit diagonal."""
        return self._lu.L

    @cached_property
    def logdet(self) -> float:
        return float(np.log(self.pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """``inverse(matrix) @ right``, for a vector or for columns."""
        solution = np.empty(right.shape)
        solution[self._given_order] = self._lu.solve(np.asarray(right[self._given_order], float))
        return solution

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """Turn standard normals, a vector or columns, into draws that have this precision."""
        perturbation = np.empty(normals.shape)  # its covariance is the matrix itself
        perturbation[self.order] = self.lower @ (normals.T * np.sqrt(self.pivots)).T
        return self.solve(perturbation)

    def variances(self, combinations: sparse.sparray | None = None) -> np.ndarray:
        """The diagonal of ``A inverse(matrix) A'`` for sparse rows A; by default, of the inverse.

        It costs about one factorisation if the matrix links the entries that each row combines.
        """
        if combinations is None:
            combinations = sparse.eye_array(self.size)
        A = sparse.csr_array(combinations)[:, self.order]
        # Each entry is paired with itself, and with each earlier one of its row.
        row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
        partners = np.arange(A.nnz) - A.indptr[row] + 1
        later = np.repeat(np.arange(A.nnz), partners)
        earlier = later - (np.arange(len(later)) - (partners.cumsum() - partners)[later])
        products = A.data[later] * A.data[earlier] * np.where(later == earlier, 1, 2)
        inverse = self._inverse_at(A.indices[later], A.indices[earlier])
        return np.bincount(row[later], products * inverse, A.shape[0])

    def selected_inverse(self, pattern: sparse.sparray) -> sparse.csr_array:
        """The entries of the inverse wherever the symmetric `pattern` stores one."""
        where, position = sparse.coo_array(pattern).coords, np.argsort(self.order)
        values = self._inverse_at(position[where[0]], position[where[1]])
        return sparse.csr_array((values, where), shape=pattern.shape)

    def _inverse_at(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Its entries at these pairs of positions in the factor's order."""
        rows, columns = np.maximum(first, second), np.minimum(first, second)
        if self.size <= MOST_INVERTED_DENSELY:
            factor = self.lower.toarray(order="F") * np.sqrt(self.pivots)
            return lapack.dpotri(factor, lower=True, overwrite_c=True)[0][rows, columns]
        from qlbayes.linalg.takahashi import inverse_entries

        return inverse_entries(sparse.csc_array(self.lower), self.pivots, rows, columns)
