"""The working covariance of the Pearson residuals (docs/models.md, "The working covariance").

For two different trials in rows i and j, and for a trial with itself,

    cov = w_i w_j (field * k_ij + the variance of each effect whose level they share)
    var = the same, plus own_i = 1 + w_i^2 (own - 1)

where w are the rows' loadings. A vector here holds each row's mean over its trials. Then, for
each row with several trials, it holds one value that stands for the contrasts among them.

The rows' means have the covariance ``V = B + U S U'`` (the page's R), which is never formed.

    B = N + W A C A' W    N = diag(own_i / trials_i), W = diag(w), A marks each row's node, and
                          C is the covariance of the nodes' components (see `layout`)
    U = W Z               Z marks each row's level of the other effects; S holds their variances

B is reduced to the nodes. The least-squares node values of a vector b are ``m = M A' W inv(N) b``,
and their noise is the diagonal ``M = inv(A' W inv(N) W A)``. With ``K = C + M``,

    inv(B) b  = inv(N) (b - W A (m - M inv(K) m))
    log det B = log det N - log det M + log det K

Woodbury's identity then adds the other effects. With ``T = I + sqrt(S) U' inv(B) U sqrt(S)``,
which stays invertible where a variance is 0,

    inv(V)    = inv(B) - inv(B) U sqrt(S) inv(T) sqrt(S) U' inv(B)
    log det V = log det B + log det T

Below, m is `node_means`, M is `mean_noise`, K is `nodes`, and T is the capacitance.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from qlbayes.linalg import Covariance, Diagonal, Solver
from qlbayes.linalg.base import conjugate_gradients, singular
from qlbayes.model.terms.term import FIELD, OWN
from qlbayes.ql.layout import Layout
from qlbayes.spatial.kernel import Kernel


@dataclass(frozen=True)
class Variances:
    """Every parameter of the working covariance."""

    kernel: Kernel | None
    of: Mapping[str, float]  # by component, at a loading of 1


def own_variance(own: float, squared_loadings: np.ndarray) -> np.ndarray:
    """What no other trial shares: ``1 + w^2 (own - 1)``."""
    # A loading passes 1 only outside a sample of the map. There, too, this must stay above 0.
    squares = squared_loadings if own >= 1 else np.minimum(squared_loadings, 1)
    return 1 - squares + squares * own


class WorkingCovariance:
    """``V = B + U S U'``: B holds the nodes' components, and U S U' the effects of low rank."""

    def __init__(
        self, layout: Layout, solver: Solver, loadings: np.ndarray, variances: Variances
    ) -> None:
        self.layout = layout
        self.solver = solver
        self.loadings = loadings
        self.variances = variances
        self.own = own_variance(variances.of[OWN], loadings**2)
        self._row_noise = self.own / layout.design.trials
        self._w = loadings[:, None]

    def at(self, variances: Variances) -> "WorkingCovariance":
        """The same with other parameters."""
        return type(self)(self.layout, self.solver, self.loadings, variances)

    def steepness(self, gamma: np.ndarray) -> float:
        """The family's `steepness` at these coefficients."""
        design = self.layout.design
        shared = sum(value for name, value in self.variances.of.items() if name != OWN)
        variance = self.own + self.loadings**2 * shared
        return design.family.steepness(design.y, design.eta(gamma), variance)

    def multiply(self, b: np.ndarray) -> np.ndarray:
        """V b, for each column of b."""
        layout = self.layout
        rows, contrasts = self._split(b)
        if layout.rows_are_nodes:
            product = self._w * self.nodes.multiply(self._w * rows)
        else:
            totals = layout.node_sums(self._w * rows)
            shared = self.nodes.multiply(totals) - self.mean_noise[:, None] * totals
            product = self._row_noise[:, None] * rows + self._w * shared[layout.node]
        if layout.low_rank:
            totals = layout.Z.T @ (self._w * rows)
            product += self._w * (layout.Z @ (self._level_variances[:, None] * totals))
        return self._join(product, contrasts * self.own[layout.pooled, None])

    def solve(self, b: np.ndarray, rough: bool = False) -> np.ndarray:
        """inv(V) b. A `rough` one is good only for quadratic forms."""
        rows, contrasts = self._split(b)
        means = self.node_means(rows)
        solve_nodes = (rough and self.nodes.rough) or self.nodes.solve
        solved = self._from_nodes(rows, means, solve_nodes(means))
        if self.layout.low_rank:  # Woodbury's identity
            roots = np.sqrt(self._level_variances)[:, None]
            totals = self.layout.Z.T @ (self._w * solved)
            effects = roots * linalg.cho_solve(
                self._capacitance, roots * totals, check_finite=False
            )
            spread = self._w * (self.layout.Z @ effects)
            solved -= self._from_nodes(spread, self._H @ effects, self.H_solved @ effects)
        return self._join(solved, contrasts / self.own[self.layout.pooled, None])

    @cached_property
    def logdet(self) -> float:
        """Of the covariance of all single trials, up to a constant."""
        total = self._logdet_within_nodes() + self.nodes.log_determinant()
        if self.layout.low_rank:
            total += 2 * np.log(self._capacitance[0].diagonal()).sum()
        return total

    def logdet_near(self, base: "WorkingCovariance") -> float:
        """`logdet` to first order, from the factors that a covariance very like it has made."""
        if self._node_recipe_is(base):
            of_nodes = base.nodes.log_determinant()
        elif base.nodes.logdet_near is not None:
            of_nodes = base.nodes.logdet_near(*self._node_recipe)
        else:
            of_nodes = self.nodes.log_determinant()
        total = self._logdet_within_nodes() + of_nodes
        if self.layout.low_rank:
            gram = base.gram if self._node_recipe_is(base) else self._gram_from(base.H_solved)
            total += 2 * np.log(self._factor(gram)[0].diagonal()).sum()
        return total

    def node_means(self, rows: Any) -> Any:
        """The least-squares value of each node from its rows, whose loadings differ."""
        if self.layout.rows_are_nodes:
            return _scale_rows(1 / self.loadings, rows)
        weights = self.loadings / self._row_noise * self.mean_noise[self.layout.node]
        return self.layout.node_sums(_scale_rows(weights, rows))

    @cached_property
    def mean_noise(self) -> np.ndarray:
        """The variance that the trials' own noise gives each of `node_means`."""
        if self.layout.rows_are_nodes:
            return self._row_noise / self.loadings**2
        return 1 / np.bincount(self.layout.node, self.loadings**2 / self._row_noise)

    @cached_property
    def node_noise(self) -> np.ndarray:
        """All of a node mean's variance that no other node shares."""
        return self.mean_noise + sum(self.variances.of[name] for name in self.layout.at_node)

    @cached_property
    def _node_recipe(self) -> tuple[Any, ...]:
        """The arguments of the solver."""
        of = self.variances.of
        recipe = (self.variances.kernel, of.get(FIELD, 0.0), self.node_noise)
        at_site = self.layout.at_site
        return (*recipe, sum(of[name] for name in at_site)) if at_site else recipe

    def _node_recipe_is(self, other: "WorkingCovariance") -> bool:
        ours, theirs = self.variances, other.variances
        names = ours.of.keys() - self.layout.low_rank.keys()
        return ours.kernel == theirs.kernel and all(ours.of[k] == theirs.of[k] for k in names)

    @cached_property
    def nodes(self) -> Covariance:
        """The covariance of the node means, without the effects of low rank."""
        return self.solver.at(*self._node_recipe)

    def _from_nodes(self, rows: np.ndarray, means: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """inv(B) rows, given the rows' node means and the nodes' solution for those."""
        if self.layout.rows_are_nodes:
            return solved / self._w
        shared = means - self.mean_noise[:, None] * solved
        return (rows - self._w * shared[self.layout.node]) / self._row_noise[:, None]

    def _logdet_within_nodes(self) -> float:
        """All of `logdet` but K and T.

        A row of n trials has n - 1 contrasts of variance own_i. Its mean, times sqrt(n), completes
        an orthonormal basis of its trials; that adds log n, which cancels the n in N.
        """
        trials = self.layout.design.trials
        pooled = self.layout.pooled
        total = (trials[pooled] - 1) @ np.log(self.own[pooled])
        if self.layout.rows_are_nodes:
            return total + 2 * np.log(self.loadings).sum() + np.log(trials[pooled]).sum()
        return total + np.log(self.own).sum() - np.log(self.mean_noise).sum()

    @cached_property
    def _level_variances(self) -> np.ndarray:
        """The diagonal of S."""
        counts = self.layout.low_rank
        return np.repeat([self.variances.of[name] for name in counts], list(counts.values()))

    @cached_property
    def _U(self) -> Any:
        return _scale_rows(self.loadings, self.layout.Z)

    @cached_property
    def _H(self) -> Any:
        """The node means of U. With no field they stay sparse."""
        means = self.node_means(self._U)
        return _dense(means) if self.layout.has_field else means

    @cached_property
    def H_solved(self) -> Any:
        """inv(K) H."""
        return self.nodes.solve(self._H)

    @cached_property
    def gram(self) -> np.ndarray:
        """``U' inv(B) U = H' inv(K) H + U' inv(N) U - H' inv(M) H``."""
        return self._gram_from(self.H_solved)

    def _gram_from(self, J: Any) -> np.ndarray:
        """The same from a J near inv(K) H. The error of ``J' (2 H - K J)`` is of second order."""
        gram = _dense(J.T @ (2 * self._H - self.nodes.multiply(J)))
        if not self.layout.rows_are_nodes:
            means = self.node_means(self._U)  # H, kept sparse
            within = self._U.T @ _scale_rows(1 / self._row_noise, self._U)
            gram += _dense(within - means.T @ _scale_rows(1 / self.mean_noise, means))
        return (gram + gram.T) / 2

    @cached_property
    def _capacitance(self) -> tuple[np.ndarray, bool]:
        return self._factor(self.gram)

    def _factor(self, gram: np.ndarray) -> tuple[np.ndarray, bool]:
        """The Cholesky factor of ``I + sqrt(S) gram sqrt(S)``."""
        roots = np.sqrt(self._level_variances)
        try:
            matrix = np.eye(len(gram)) + roots[:, None] * gram * roots
            return linalg.cho_factor(matrix, check_finite=False)
        except linalg.LinAlgError:
            raise singular() from None

    def _split(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' means, and the contrasts."""
        return b[: len(self.loadings)], b[len(self.loadings) :]

    def _join(self, rows: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        return np.vstack([rows, contrasts]) if len(contrasts) else rows


class IteratedCovariance(WorkingCovariance):
    """For large maps with times or levels: conjugate gradients, and no log-determinant."""

    TOLERANCE = 1e-7
    ROUGH = 1e-3  # leaves about the square of this in a quadratic form

    def solve(self, b: np.ndarray, rough: bool = False) -> np.ndarray:
        precondition = self._field_alone if self.nodes.precondition else self._without_field.solve
        if rough:
            return conjugate_gradients(self.multiply, precondition, b, self.ROUGH)
        # Scoring solves nearly the same columns again and again, so solve only for their change.
        start = getattr(self, "_last", None)
        start = start if start is not None and start.shape == b.shape else None
        self._last: np.ndarray = conjugate_gradients(
            self.multiply, precondition, b, self.TOLERANCE, start=start
        )
        return self._last.copy()

    def _field_alone(self, b: np.ndarray) -> np.ndarray:
        """A preconditioner: roughly inv(B) b. The effects that it leaves out cost few steps."""
        assert self.nodes.precondition is not None
        rows, contrasts = self._split(b)
        means = self.node_means(rows)
        solved = self._from_nodes(rows, means, self.nodes.precondition(means))
        return self._join(solved, contrasts / self.own[self.layout.pooled, None])

    @cached_property
    def _without_field(self) -> WorkingCovariance:
        """Another preconditioner: every effect exactly, and the field as noise of each trial."""
        layout, of = self.layout, self.variances.of
        codes = {name: layout.codes[name] for name in [*layout.at_site, *layout.low_rank]}
        if layout.at_site and len(codes) > 2:  # else two large effects could meet in one matrix
            codes = {name: layout.codes[name] for name in layout.low_rank}
        variances = Variances(None, {**of, OWN: of[OWN] + of[FIELD]})
        return WorkingCovariance(
            Layout(layout.design, False, codes), Diagonal(), self.loadings, variances
        )


def _scale_rows(weights: np.ndarray, matrix: Any) -> Any:
    if sparse.issparse(matrix):
        matrix = matrix.tocsr()
        data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
        return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    return weights[:, None] * matrix


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
