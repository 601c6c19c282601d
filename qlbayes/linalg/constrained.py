"""A sparse precision under linear constraints, by conditioning (Rue and Held 2005, 2.3.3)."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from qlbayes.linalg.sparse_cholesky import SparseCholesky


class ConstrainedCholesky:
    """As `SparseCholesky`, for ``Normal(0, inverse(M))`` given that ``C u = 0``.

    The covariance is ``inverse(M) - B B'``, where B has a column for each row of C. Those rows
    must be orthonormal, and there may be none.
    """

    def __init__(
        self, matrix: sparse.sparray, constraints: sparse.sparray, order: np.ndarray | None = None
    ) -> None:
        self._factor = SparseCholesky(matrix, order)
        self._constraints = constraints
        self.size, self.order = self._factor.size, self._factor.order
        solved = self._factor.solve(constraints.T.toarray())
        self._root = np.linalg.cholesky(constraints @ solved)  # of C inverse(M) C'
        self.B = linalg.solve_triangular(self._root, solved.T, lower=True).T

    @cached_property
    def logdet(self) -> float:
        """Of M within the space that the constraints leave."""
        return self._factor.logdet + 2 * float(np.log(self._root.diagonal()).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector, or times columns."""
        return self._conditioned(self._factor.solve(right))

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """Turn standard normals, a vector or columns, into draws."""
        return self._conditioned(self._factor.draw(normals))

    def variances(self, combinations: sparse.sparray | None = None) -> np.ndarray:
        """Those of ``A u`` for sparse rows A; by default, of u."""
        explained = self.B if combinations is None else combinations @ self.B
        return self._factor.variances(combinations) - np.sum(explained**2, axis=1)

    def _conditioned(self, u: np.ndarray) -> np.ndarray:
        return u - self.B @ linalg.solve_triangular(self._root, self._constraints @ u, lower=True)
