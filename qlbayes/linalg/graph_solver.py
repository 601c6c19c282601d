"""A field on a graph under noise, by one sparse Cholesky factor.

The field at the visits is ``A w``, where w holds independent ICARs, one for each layer, and A mixes
them by the Cholesky factor of the layers' covariance. With Q the precision of w, and R the
covariance of the noise, the posterior precision of w is the sparse ``M = Q + A' inv(R) A``. Then

    inv(A inv(Q) A' + R)     = inv(R) - inv(R) A inv(M) A' inv(R)
    log det(A inv(Q) A' + R) = log det R + log det M - log det Q

with every inverse and determinant taken under the ICARs' constraints.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qlbayes.data.visits import Visits
from qlbayes.linalg.base import Covariance, singular
from qlbayes.linalg.constrained import ConstrainedCholesky
from qlbayes.linalg.graph_prior import GraphKernel, GraphPrior
from qlbayes.linalg.icar import ICAR
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.kriging import Kriged

JITTER = 1e-12  # on the layers' correlation, which is singular if the whole field lasts
LEAST_NOISE = 1e-8  # of the field's variance, so that exact values have a precision


class AreaPoints(NamedTuple):
    """Where and when to predict. Group -1 is one that has no data."""

    area: np.ndarray
    group: np.ndarray
    steps: np.ndarray


class GraphSolver:
    """The `Solver` of visits to areas."""

    name = "sparse Cholesky"
    exact = True

    def __init__(self, visits: Visits) -> None:
        self._visits = visits

    def at(
        self,
        kernel: Kernel | GraphKernel,
        signal: float,
        noise: np.ndarray,
        site_noise: float = 0.0,
    ) -> Covariance:
        """`site_noise` is shared by all visits to a site."""
        assert isinstance(kernel, GraphKernel)
        posterior = GraphPosterior(GraphPrior(signal, kernel, self._visits), noise, site_noise)
        return Covariance(posterior.multiply, posterior.solve, lambda: posterior.logdet)


class GraphPosterior:
    """The field given values that are the field plus noise. Nothing is computed until needed.

    `mean`, `variances` and `draw` are of the field at `points`, or by default at the visits.
    """

    def __init__(
        self,
        prior: GraphPrior,
        noise: np.ndarray,
        site_noise: float = 0.0,
        points: AreaPoints | None = None,
    ) -> None:
        self._prior = prior
        self._noise = np.maximum(noise, LEAST_NOISE * prior.variance)
        self._site_noise = site_noise
        self._visits = visits = prior.visits
        seen = AreaPoints(prior.area, visits.sites.group[visits.site], visits.steps[visits.time])
        self._seen, self._points = seen, seen if points is None else points

    def multiply(self, b: np.ndarray) -> np.ndarray:
        """The covariance of the values, times columns."""
        product = self._prior.multiply(b) + self._noise[:, None] * b
        if self._site_noise:
            product += self._site_noise * self._visits.site_totals(b)
        return product

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The inverse of `multiply`."""
        return self._noise_precision @ (b - self._designs[0] @ self._mean_of_w(b))

    @cached_property
    def logdet(self) -> float:
        """Of the covariance of the values."""
        site_precision = np.bincount(self._visits.site, 1 / self._noise)
        of_noise = np.log(self._noise).sum() + np.log1p(self._site_noise * site_precision).sum()
        return float(of_noise + self._factor.logdet - self._layers * self._prior.icar.logdet)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each column of values."""
        return self._designs[1] @ self._mean_of_w(values)

    def variances(self) -> np.ndarray:
        return np.maximum(self._factor.variances(self._designs[1]), 0)

    def krige(self, values: np.ndarray) -> Kriged:
        return Kriged(self.mean(values), self.variances())

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint departures from the `mean`, as columns."""
        return self._designs[1] @ self._factor.draw(count, rng)

    def _mean_of_w(self, values: np.ndarray) -> np.ndarray:
        return self._factor.solve(self._designs[0].T @ (self._noise_precision @ values))

    @cached_property
    def _designs(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A, for the visits and for the points. A new time or group of theirs is one more layer."""
        area, group, steps = map(np.concatenate, zip(self._seen, self._points))
        groups, group = np.unique(group, return_inverse=True)
        times, time = np.unique(steps, return_inverse=True)
        over_time = self._prior.kernel.over_time(times[:, None] - times)
        root = np.linalg.cholesky(over_time + JITTER * np.eye(len(times)))
        entries = np.sqrt(self._prior.variance) * root[time]
        columns = (area * len(groups) + group)[:, None] * len(times) + np.arange(len(times))
        shape = len(area), len(self._prior.icar.graph) * len(groups) * len(times)
        starts = np.arange(len(area) + 1) * len(times)
        A = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)
        return A[: len(self._visits)], A[len(self._visits) :]

    @property
    def _layers(self) -> int:
        return self._designs[0].shape[1] // len(self._prior.icar.graph)

    @cached_property
    def _noise_precision(self) -> sparse.sparray:
        """inv(R), by the formula of Sherman and Morrison at each site."""
        precision = sparse.diags_array(1 / self._noise)
        if not self._site_noise:
            return precision
        site = self._visits.site
        by_site = sparse.csr_array((1 / self._noise, (site, np.arange(len(site)))))
        shared = self._site_noise / (1 + self._site_noise * by_site.sum(axis=1))
        return precision - by_site.T @ sparse.diags_array(shared) @ by_site

    @cached_property
    def _factor(self) -> ConstrainedCholesky:
        A = self._designs[0]
        Q, constraints, order = _layered(self._prior.icar, self._layers)
        try:
            return ConstrainedCholesky(Q + A.T @ self._noise_precision @ A, constraints, order)
        except np.linalg.LinAlgError:
            raise singular() from None


@lru_cache(maxsize=2)
def _layered(icar: ICAR, layers: int) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
    """The precision and the constraints of so many ICARs, and an order of elimination."""
    Q, constraints = (
        sparse.csr_array(sparse.kron(matrix, sparse.eye_array(layers), format="csr"))
        for matrix in (icar.precision, icar.constraints)
    )
    # An area's layers are linked through its data, so they are eliminated together.
    return Q, constraints, (icar.order[:, None] * layers + np.arange(layers)).ravel()
