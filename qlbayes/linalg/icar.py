"""The intrinsic conditional autoregression (ICAR) on a graph, scaled as in BYM2.

Its log density is ``-sum over pairs of scale * (u[i] - u[j]) ** 2 / 2``. Each connected component
sums to zero, and has the scale that makes the geometric mean of its variances 1 (Riebler et al.
2016). An island is standard normal (Freni-Sterrantino et al. 2018).
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from qlbayes.data.graph import Graph
from qlbayes.linalg.sparse_cholesky import SparseCholesky

COLUMNS_AT_ONCE = 100  # of the covariance, which bounds the memory


class ICAR:
    """The covariance is ``P inverse(G) P / scale``, and is never formed.

    G is the graph's Laplacian with 1 added for one area of each component, which makes it positive
    definite and alters no difference between areas. P subtracts each component's mean.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        component = graph.component
        sizes = np.bincount(component)
        is_first = np.zeros(len(graph))
        is_first[np.unique(component, return_index=True)[1]] = 1
        self._factor = SparseCholesky(graph.laplacian + sparse.diags_array(is_first))
        self.order = self._factor.order  # of elimination; it suits any matrix of this pattern
        self.factor_entries = self._factor.lower.nnz

        weight = (graph.degree > 0) / sizes[component]  # in its component's mean
        where = component, np.arange(len(graph))
        # A row of length 1 for each component that is no island. P is I - constraints' constraints.
        self.constraints = sparse.csr_array((np.sqrt(weight), where))[np.flatnonzero(sizes > 1)]

        with_mean = self._factor.solve(weight)  # each area's covariance with its component's mean
        of_mean = np.bincount(component, weight * with_mean)
        unscaled = self._factor.variances() - 2 * with_mean + of_mean[component]
        self.scale = np.exp(np.bincount(component, np.log(unscaled)) / sizes)[component]
        self.variances = unscaled / self.scale
        # Of the precision, within the constraints. By Kirchhoff's theorem, the product of a
        # component's positive eigenvalues is its size times the determinant of G.
        log_scales = np.log(self.scale) @ (1 - 1 / sizes[component])
        self.logdet = float(self._factor.logdet + np.log(sizes).sum() + log_scales)

    def __reduce__(self) -> tuple[object, tuple[Graph]]:
        return icar_of, (self.graph,)  # SuperLU's factor cannot be pickled

    @cached_property
    def precision(self) -> sparse.csr_array:
        """It is singular along each of the `constraints`."""
        islands = sparse.diags_array((self.graph.degree == 0).astype(float))
        return sparse.csr_array(sparse.diags_array(self.scale) @ self.graph.laplacian + islands)

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """The covariance times a vector, or times columns."""
        return (self._centred(self._factor.solve(self._centred(values))).T / self.scale).T

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """Turn standard normals, a vector or columns, into draws."""
        return (self._centred(self._factor.draw(normals)).T / np.sqrt(self.scale)).T

    @cached_property
    def covariance(self) -> np.ndarray:
        """The dense matrix, for a small graph."""
        return self.between(np.arange(len(self.graph)))

    def between(self, areas: np.ndarray) -> np.ndarray:
        """The dense covariance of a few areas, however large the graph."""
        columns = sparse.eye_array(len(self.graph), format="csc")[:, areas]
        starts = range(0, len(areas), COLUMNS_AT_ONCE)
        parts = (columns[:, start : start + COLUMNS_AT_ONCE].toarray() for start in starts)
        return np.hstack([self.multiply(part)[areas] for part in parts])

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - self.constraints.T @ (self.constraints @ values)


@lru_cache(maxsize=2)
def icar_of(graph: Graph) -> ICAR:
    """The refits and simulated surveys of one graph share its factor."""
    return ICAR(graph)
