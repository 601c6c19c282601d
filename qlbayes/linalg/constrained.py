"""A sparse precision under linear constraints, by conditioning (Rue and Held 2005, 2.3.3)."""

import numpy as np
from scipy import linalg, sparse

from qlbayes.linalg.sparse_cholesky import SparseCholesky


class ConstrainedCholesky:
    """As `SparseCholesky`, for the normal with precision M on the space where ``C u = 0``.

    The rows of C are orthonormal and share no column; there may be none. M may be singular along
    them, as an intrinsic prior is. So ``G = M + E E'`` is factored, where E doubles one diagonal
    entry for each constraint. The covariance is exactly ``inverse(G) - B B' + D D'``: B conditions
    on the constraints, and D takes E out again by Woodbury's identity.
    """

    def __init__(
        self, M: sparse.sparray, C: sparse.csr_array, order: np.ndarray | None = None
    ) -> None:
        count, self.size = C.shape
        doubled = C.indices[C.indptr[:-1]]
        entries = np.sqrt(M.diagonal()[doubled]), (doubled, np.arange(count))
        E = sparse.csr_array(entries, (self.size, count))
        self._factor = SparseCholesky(M + E @ E.T, order)
        self.order = self._factor.order

        self._C = C
        solved = self._factor.solve(C.T.toarray())
        self._root = np.linalg.cholesky(C @ solved)
        self.B = linalg.solve_triangular(self._root, solved.T, lower=True).T

        solved = self._conditioned(self._factor.solve(E.toarray()))
        root = np.linalg.cholesky(np.eye(count) - E.T @ solved)
        self.D = linalg.solve_triangular(root, solved.T, lower=True).T
        # Of M, within the constraints.
        pivots = np.append(self._root.diagonal(), root.diagonal())
        self.logdet = self._factor.logdet + 2 * float(np.log(pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector, or times columns."""
        return self._conditioned(self._factor.solve(right)) + self.D @ (self.D.T @ right)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws with mean 0, as columns."""
        u = self._conditioned(self._factor.draw(rng.normal(size=(self.size, count))))
        return u + self.D @ rng.normal(size=(self.D.shape[1], count))

    def variances(self, A: sparse.sparray | None = None) -> np.ndarray:
        """Those of ``A u`` for sparse rows A; by default, of u."""
        B, D = (self.B, self.D) if A is None else (A @ self.B, A @ self.D)
        return self._factor.variances(A) - np.sum(B**2, axis=1) + np.sum(D**2, axis=1)

    def _conditioned(self, u: np.ndarray) -> np.ndarray:
        return u - self.B @ linalg.solve_triangular(self._root, self._C @ u, lower=True)
