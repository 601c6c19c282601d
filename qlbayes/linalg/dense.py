"""Cholesky factors of the full matrix, one for each group."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.linalg.base import (
    KERNELS_KEPT,
    SMALLEST_PIVOT,
    Covariance,
    LastProducts,
    singular,
)
from qlbayes.linalg.graph_prior import GraphKernel
from qlbayes.linalg.icar import icar_of
from qlbayes.spatial.kernel import Kernel, Lags

ROWS_AT_ONCE = 32  # of a large matrix, so that their temporary copies stay in the processor's cache


class Dense:
    """For sites, or for visits to them at several times."""

    name = "dense Cholesky"
    exact = True

    def __init__(self, where: Sites | Visits, like: Kernel | GraphKernel) -> None:
        self._visits = where if isinstance(where, Visits) else Visits.once(where)
        sites = self._visits.sites
        self._between_sites = (
            _AreaMatrices(sites) if isinstance(like, GraphKernel) else _SiteMatrices(sites, like)
        )
        self._matrices = lru_cache(KERNELS_KEPT)(_VisitMatrices(self._visits, self._between_sites))
        self._products = LastProducts(_BlockProduct(self._matrices, self._visits.blocks))

    def correlations(self, kernel: Kernel | GraphKernel) -> list[np.ndarray]:
        """The kernel's matrix for each group. They are cached, so do not change them."""
        return self._matrices(kernel)

    def at(
        self, kernel: Kernel, signal: float, noise: np.ndarray, site_noise: float = 0.0
    ) -> Covariance:
        """`site_noise` is shared by all visits to a site."""
        matrix = _Matrix(
            self._visits, self._matrices, self._products, kernel, signal, noise, site_noise
        )
        return Covariance(
            matrix.multiply, matrix.solve, lambda: matrix.logdet, logdet_near=matrix.logdet_near
        )


@dataclass
class _Matrix:
    """``signal * K + diag(noise) + site_noise * [same site]``. Nothing is computed until needed."""

    visits: Visits
    matrices_of: Callable[[Kernel], list[np.ndarray]]  # K, for each group
    times_kernel: Callable[[Kernel, np.ndarray], np.ndarray]  # K b
    kernel: Kernel
    signal: float
    noise: np.ndarray
    site_noise: float
    traces: dict[Kernel, float] = field(default_factory=dict)

    def multiply(self, b: np.ndarray) -> np.ndarray:
        product = self.noise[:, None] * b + self.signal * self.times_kernel(self.kernel, b)
        if self.site_noise:
            product += self.site_noise * self.visits.site_totals(b)
        return product

    def solve(self, b: np.ndarray) -> np.ndarray:
        solved = np.empty(b.shape)
        for factor, block in zip(self._factors, self.visits.blocks):
            solved[block] = lapack.dpotrs(factor, b[block], lower=True)[0]
        return solved

    @cached_property
    def logdet(self) -> float:
        return 2 * sum(np.log(factor.diagonal()).sum() for factor in self._factors)

    def logdet_near(
        self, kernel: Kernel, signal: float, noise: np.ndarray, site_noise: float = 0.0
    ) -> float:
        """d log det C = tr(inv(C) dC), so one inverse serves every parameter."""
        change = signal * self._trace_with(kernel) - self.signal * self._trace_with(self.kernel)
        change += self._inverse_diagonal @ (noise - self.noise)
        if site_noise != self.site_noise:
            same_site = [_same_site(self.visits.site[block]) for block in self.visits.blocks]
            triangles = sum(inverse[same].sum() for inverse, same in zip(self._inverses, same_site))
            change += (site_noise - self.site_noise) * (
                2 * triangles - self._inverse_diagonal.sum()
            )
        return self.logdet + change

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        factors = []
        for kernel_matrix, block in zip(self.matrices_of(self.kernel), self.visits.blocks):
            matrix = self.signal * kernel_matrix
            matrix.flat[:: len(matrix) + 1] += self.noise[block]
            if self.site_noise:
                matrix[_same_site(self.visits.site[block])] += self.site_noise
            factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if failed or factor.diagonal().min() < SMALLEST_PIVOT:
                raise singular()
            factors.append(factor)
        return factors

    @cached_property
    def _inverses(self) -> list[np.ndarray]:
        """One triangle of each, with zeros in the other."""
        return [lapack.dpotri(factor, lower=True)[0].T for factor in self._factors]

    @cached_property
    def _inverse_diagonal(self) -> np.ndarray:
        return np.concatenate([inverse.diagonal() for inverse in self._inverses])

    def _trace_with(self, kernel: Kernel) -> float:
        """tr(inv(C) K), for a kernel's matrix K."""
        if kernel not in self.traces:
            matrices = self.matrices_of(kernel)
            triangles = sum(map(np.vdot, self._inverses, matrices))
            diagonal = np.concatenate([matrix.diagonal() for matrix in matrices])
            self.traces[kernel] = 2 * triangles - self._inverse_diagonal @ diagonal
        return self.traces[kernel]


@dataclass(frozen=True)
class _BlockProduct:
    """K b, a group at a time."""

    matrices_of: Callable[[Kernel], list[np.ndarray]]
    blocks: list[slice]

    def __call__(self, kernel: Kernel, b: np.ndarray) -> np.ndarray:
        matrices = self.matrices_of(kernel)
        return np.concatenate([matrix @ b[block] for matrix, block in zip(matrices, self.blocks)])


class _SiteMatrices:
    """The kernel between the sites of each group."""

    def __init__(self, sites: Sites, like: Kernel) -> None:
        self._lookups = None
        if (grid := sites.lattice) is not None:  # few distinct lags: evaluate each once
            span = 2 * np.array(grid.shape) - 1
            lags = (np.indices(span).reshape(2, -1).T - span // 2) * grid.step
            self._lags = [Lags(lags[:, 0], lags[:, 1], like)]
            cell = grid.index @ [span[1], 1]
            self._lookups = [_gaps(cell[block]) + len(lags) // 2 for block in sites.blocks]
        else:
            points = (sites.xy[block] for block in sites.blocks)
            self._lags = [Lags(_gaps(xy[:, 0]), _gaps(xy[:, 1]), like) for xy in points]

    def __call__(self, kernel: Kernel) -> list[np.ndarray]:
        values = [lags.correlations(kernel) for lags in self._lags]
        if self._lookups is None:
            return values
        return [values[0].take(lookup, mode="clip") for lookup in self._lookups]


class _AreaMatrices:
    """The ICAR's covariance between the areas of each group. It has no parameter."""

    def __init__(self, sites: Sites) -> None:
        assert sites.graph is not None
        self._matrices = [icar_of(sites.graph).between(sites.area[block]) for block in sites.blocks]

    def __call__(self, kernel: Kernel) -> list[np.ndarray]:
        return self._matrices


class _VisitMatrices:
    """The kernel between the visits of each group: that in space, times that over time."""

    def __init__(self, visits: Visits, between_sites: _SiteMatrices | _AreaMatrices) -> None:
        self._visits = visits
        self._between_sites = lru_cache(2)(between_sites) if visits.repeated else between_sites

    def __call__(self, kernel: Kernel) -> list[np.ndarray]:
        visits = self._visits
        if not visits.repeated:
            return self._between_sites(kernel)
        over_time = kernel.over_time(_gaps(visits.steps))
        matrices = []
        for in_space, block in zip(self._between_sites(kernel.in_space), visits.blocks):
            site = visits.site[block] - visits.site[block.start]
            time = visits.time[block]
            by_site = in_space if len(site) == len(in_space) else in_space.take(site, axis=1)
            by_time = over_time.take(time, axis=1)
            matrix = np.empty((len(site), len(site)))
            for start in range(0, len(site), ROWS_AT_ONCE):
                rows = slice(start, start + ROWS_AT_ONCE)
                np.multiply(by_site[site[rows]], by_time[time[rows]], out=matrix[rows])
            matrices.append(matrix)
        return matrices


def _gaps(values: np.ndarray) -> np.ndarray:
    return values[:, None] - values


def _same_site(site: np.ndarray) -> np.ndarray:
    return site[:, None] == site
