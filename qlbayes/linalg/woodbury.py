"""The covariance of rows with independent noise and latent terms. It is never formed.

    R = B + U F F' U'
    B = N + W A C A' W

N is the diagonal noise, and W holds the rows' loadings. A marks each row's node, and C is the
covariance of the field and of the intercepts that join it (see `layout`). ``U = W Z`` is the
design of the other effects, whose covariance ``F F'`` is block diagonal.

B is reduced to the nodes. The least-squares node values of a vector b are ``m = M A' W inv(N) b``,
and their noise is the diagonal ``M = inv(A' W inv(N) W A)``. A solver does the rest, with C + M:

    inv(B) b  = inv(N) (b - W A (m - M inv(C + M) m))
    log det B = log det N - log det M + log det (C + M)

Woodbury's identity then adds the other effects. Its *capacitance* matrix ``T = I + F' U' inv(B) U
F`` stays invertible where a variance is 0, and

    inv(R)    = inv(B) - inv(B) U F inv(T) F' U' inv(B)
    log det R = log det B + log det T
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from qlbayes.linalg.base import Covariance, Solver, singular
from qlbayes.linalg.layout import Layout
from qlbayes.linalg.priors import BlockPrior
from qlbayes.linalg.sparse_cholesky import SparseCholesky


class Latent(NamedTuple):
    """The priors of a layout's terms."""

    kernel: Any  # the field's correlation, as its solver takes it; None if there is no field
    field_variance: float
    effects: Mapping[str, BlockPrior]


class Woodbury:
    """R, with a dense Cholesky factor of T."""

    def __init__(
        self,
        layout: Layout,
        solver: Solver,
        latent: Latent,
        loadings: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        self.layout = layout
        self.solver = solver
        self.latent = latent
        self.loadings = loadings
        self.noise = noise
        self._w = loadings[:, None]

    def multiply(self, b: np.ndarray) -> np.ndarray:
        """R b, for each column of b."""
        product = self.times_B(b)
        if self.layout.low_rank:
            product += self.times_U(self.times_F(self.times_F(self.times_Ut(b), transpose=True)))
        return product

    def solve(self, b: np.ndarray, rough: bool = False) -> np.ndarray:
        """inv(R) b. A `rough` one is good only for quadratic forms."""
        solved = self.solve_B(b, rough)
        if self.layout.low_rank:
            totals = self.times_F(self.times_Ut(solved), transpose=True)
            solved -= self._solve_B_U(self.times_F(self._solve_T(totals, rough)), rough)
        return solved

    @cached_property
    def logdet(self) -> float:
        total = self._logdet_within_nodes() + self.nodes.log_determinant()
        return total + self._logdet_T if self.layout.low_rank else total

    def logdet_near(self, base: Self) -> float:
        """`logdet` to first order, from the factors that a covariance very like it has made."""
        if self._has_nodes_of(base):
            of_nodes = base.nodes.log_determinant()
        elif base.nodes.logdet_near is not None:
            of_nodes = base.nodes.logdet_near(*self._node_arguments)
        else:
            of_nodes = self.nodes.log_determinant()
        total = self._logdet_within_nodes() + of_nodes
        return total + self._logdet_T_near(base) if self.layout.low_rank else total

    # B, through the nodes.

    def times_B(self, b: np.ndarray) -> np.ndarray:
        layout = self.layout
        if layout.rows_are_nodes:
            return self._w * self.nodes.multiply(self._w * b)
        totals = layout.node_sums(self._w * b)
        shared = self.nodes.multiply(totals) - self.M[:, None] * totals
        return self.noise[:, None] * b + self._w * shared[layout.node]

    def solve_B(self, b: np.ndarray, rough: bool = False) -> np.ndarray:
        means = self.node_means(b)
        solve_nodes = (rough and self.nodes.rough) or self.nodes.solve
        return self._from_nodes(b, means, solve_nodes(means))

    def node_means(self, b: Any) -> Any:
        """m: the least-squares value of each node from its rows, whose loadings differ."""
        if self.layout.rows_are_nodes:
            return _scale_rows(1 / self.loadings, b)
        weights = self.loadings / self.noise * self.M[self.layout.node]
        return self.layout.node_sums(_scale_rows(weights, b))

    @cached_property
    def M(self) -> np.ndarray:
        """The variance that the rows' noise gives each of `node_means`."""
        if self.layout.rows_are_nodes:
            return self.noise / self.loadings**2
        return 1 / np.bincount(self.layout.node, self.loadings**2 / self.noise)

    @cached_property
    def node_noise(self) -> np.ndarray:
        """All of a node mean's variance that no other node shares."""
        return self.M + self._variance_of(self.layout.at_node)

    @cached_property
    def nodes(self) -> Covariance:
        """C + M."""
        return self.solver.at(*self._node_arguments)

    @cached_property
    def _node_arguments(self) -> tuple[Any, ...]:
        arguments = (self.latent.kernel, self.latent.field_variance, self.node_noise)
        at_site, at_time = self.layout.at_site, self.layout.at_time
        if at_time:
            return (*arguments, self._variance_of(at_site), self._variance_of(at_time))
        return (*arguments, self._variance_of(at_site)) if at_site else arguments

    def _variance_of(self, intercepts: list[str]) -> float:
        return sum(self.latent.effects[name].covariance.item() for name in intercepts)

    def _has_nodes_of(self, other: Self) -> bool:
        return all(map(np.array_equal, self._node_arguments, other._node_arguments))

    def _from_nodes(self, b: np.ndarray, means: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """inv(B) b, given its node means m and ``inv(C + M) m``."""
        if self.layout.rows_are_nodes:
            return solved / self._w
        shared = means - self.M[:, None] * solved
        return (b - self._w * shared[self.layout.node]) / self.noise[:, None]

    def _logdet_within_nodes(self) -> float:
        """log det N - log det M."""
        if self.layout.rows_are_nodes:
            return 2 * np.log(self.loadings).sum()
        return np.log(self.noise).sum() - np.log(self.M).sum()

    # The effects of low rank.

    def times_U(self, values: np.ndarray) -> np.ndarray:
        return self._w * (self.layout.Z @ values)

    def times_Ut(self, b: np.ndarray) -> np.ndarray:
        return self.layout.Z.T @ (self._w * b)

    def times_F(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        product = np.empty(values.shape)
        start = 0
        for name, size in self.layout.low_rank.items():
            factor, part = self.latent.effects[name].factor, slice(start, start + size)
            if len(factor) == 1:
                product[part] = factor * values[part]
            else:
                by_level = values[part].reshape(-1, len(factor), values.shape[1])
                product[part] = ((factor.T if transpose else factor) @ by_level).reshape(size, -1)
            start += size
        return product

    def _solve_B_U(self, values: np.ndarray, rough: bool) -> np.ndarray:
        """inv(B) U values."""
        return self._from_nodes(self.times_U(values), self._H @ values, self._H_solved @ values)

    def _solve_T(self, values: np.ndarray, rough: bool) -> np.ndarray:
        return linalg.cho_solve(self._T, values, check_finite=False)

    @cached_property
    def _logdet_T(self) -> float:
        return self._logdet_of(self._T)

    def _logdet_T_near(self, base: Self) -> float:
        same_B = self._has_nodes_of(base) and np.array_equal(self.noise, base.noise)
        return self._logdet_of(self._factor(base._gram if same_B else self._gram_from(base)))

    @cached_property
    def _U(self) -> Any:
        return _scale_rows(self.loadings, self.layout.Z)

    @cached_property
    def _H(self) -> Any:
        """The node means of U. With no field they stay sparse."""
        means = self.node_means(self._U)
        return _dense(means) if self.layout.has_field else means

    @cached_property
    def _H_solved(self) -> Any:
        return self.nodes.solve(self._H)

    @cached_property
    def _gram(self) -> Any:
        return self._gram_from(self)

    def _gram_from(self, near: Self) -> Any:
        """``U' inv(B) U = H' inv(C + M) H + U' inv(N) U - H' inv(M) H``.

        With J near ``inv(C + M) H``, the error of ``J' (2 H - (C + M) J)`` is of second order.
        """
        J = near._H_solved
        gram = J.T @ (2 * self._H - self.nodes.multiply(J))
        if not self.layout.rows_are_nodes:
            means = self.node_means(self._U)  # H, kept sparse
            within = self._U.T @ _scale_rows(1 / self.noise, self._U)
            gram = gram + (within - means.T @ _scale_rows(1 / self.M, means))
        return (gram + gram.T) / 2

    @cached_property
    def _T(self) -> Any:
        return self._factor(self._gram)

    def _factor(self, gram: Any) -> Any:
        """The Cholesky factor of ``I + F' gram F``."""
        half = self.times_F(_dense(gram), transpose=True)
        T = np.eye(len(half)) + self.times_F(half.T, transpose=True)
        try:
            return linalg.cho_factor(T, check_finite=False)
        except linalg.LinAlgError:
            raise singular() from None

    def _logdet_of(self, factor: Any) -> float:
        return 2 * np.log(factor[0].diagonal()).sum()


class SparseWoodbury(Woodbury):
    """With no field, T links only levels that share a node, so its factor is sparse."""

    def _factor(self, gram: Any) -> SparseCholesky:
        layout = self.layout
        F = sparse.block_diag(
            [
                sparse.kron(
                    sparse.eye_array(layout.effects[k].count), self.latent.effects[k].factor
                )
                for k in layout.low_rank
            ],
            "csr",
        )
        try:
            return SparseCholesky(sparse.eye_array(layout.rank) + F.T @ sparse.csr_array(gram) @ F)
        except linalg.LinAlgError:
            raise singular() from None

    def _solve_T(self, values: np.ndarray, rough: bool) -> np.ndarray:
        return self._T.solve(values)

    def _logdet_of(self, factor: SparseCholesky) -> float:
        return factor.logdet


def _scale_rows(weights: np.ndarray, matrix: Any) -> Any:
    if sparse.issparse(matrix):
        matrix = matrix.tocsr()
        data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
        return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    return weights[:, None] * matrix


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
