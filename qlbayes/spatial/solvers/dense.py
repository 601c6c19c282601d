"""Cholesky factors of the full matrix, one for each group."""

from functools import cache, lru_cache

import numpy as np
from scipy.linalg import lapack

from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.spatial.kernel import Kernel, Lags
from qlbayes.spatial.solvers.base import Covariance, singular

SMALLEST_PIVOT = 1e-6  # of the factor; its square is what is left of a variance near 1
KERNELS_KEPT = 6  # a kernel, and one for a small step in each of its parameters


class Dense:
    """For sites, or for visits to them at several times."""

    name = "dense Cholesky"
    exact = True

    def __init__(self, where: Sites | Visits, like: Kernel) -> None:
        self._visits = where if isinstance(where, Visits) else Visits.once(where)
        self._between_sites = _SiteMatrices(self._visits.sites, like)
        self._matrices = lru_cache(KERNELS_KEPT)(_VisitMatrices(self._visits, self._between_sites))

    def at(
        self, kernel: Kernel, signal: float, noise: np.ndarray, site_noise: float = 0.0
    ) -> Covariance:
        """`site_noise` is shared by all visits to a site."""
        visits, blocks = self._visits, self._visits.blocks

        @cache
        def factors() -> list[np.ndarray]:
            result = []
            for matrix, block in zip(self._matrices(kernel), blocks):
                matrix = signal * matrix
                matrix.flat[:: len(matrix) + 1] += noise[block]
                if site_noise:
                    matrix[_same_site(visits.site[block])] += site_noise
                factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
                if failed or factor.diagonal().min() < SMALLEST_PIVOT:
                    raise singular()
                result.append(factor)
            return result

        def multiply(b: np.ndarray) -> np.ndarray:
            parts = [matrix @ b[block] for matrix, block in zip(self._matrices(kernel), blocks)]
            product = signal * np.vstack(parts) + noise[:, None] * b
            return product + site_noise * visits.site_totals(b) if site_noise else product

        def solve(b: np.ndarray) -> np.ndarray:
            pairs = zip(factors(), blocks)
            return np.vstack([lapack.dpotrs(f, b[block], lower=True)[0] for f, block in pairs])

        @cache
        def logdet() -> float:
            return 2 * sum(np.log(factor.diagonal()).sum() for factor in factors())

        @cache
        def inverses() -> list[np.ndarray]:
            """One triangle of each, with zeros in the other."""
            return [lapack.dpotri(factor, lower=True)[0].T for factor in factors()]

        @cache
        def diagonal() -> np.ndarray:
            return np.concatenate([inverse.diagonal() for inverse in inverses()])

        @cache
        def trace_with(other: Kernel) -> float:
            """tr(inv(C) K), for a kernel's matrix K."""
            return 2 * sum(map(np.vdot, inverses(), self._matrices(other))) - diagonal().sum()

        @cache
        def trace_within_sites() -> float:
            parts = zip(inverses(), blocks)
            triangles = sum(inverse[_same_site(visits.site[b])].sum() for inverse, b in parts)
            return 2 * triangles - diagonal().sum()

        def logdet_near(
            new_kernel: Kernel, new_signal: float, new_noise: np.ndarray, new_site_noise: float = 0
        ) -> float:
            """d log det C = tr(inv(C) dC), so one inverse serves every parameter."""
            change = new_signal * trace_with(new_kernel) - signal * trace_with(kernel)
            change += diagonal() @ (new_noise - noise)
            if new_site_noise != site_noise:
                change += (new_site_noise - site_noise) * trace_within_sites()
            return logdet() + change

        return Covariance(multiply, solve, logdet, logdet_near=logdet_near)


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


class _VisitMatrices:
    """The kernel between the visits of each group: that in space, times that over time."""

    def __init__(self, visits: Visits, between_sites: _SiteMatrices) -> None:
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
            matrix = over_time[:, time].take(time, axis=0)
            matrix *= in_space if len(site) == len(in_space) else in_space[:, site].take(site, 0)
            matrices.append(matrix)
        return matrices


def _gaps(values: np.ndarray) -> np.ndarray:
    return values[:, None] - values


def _same_site(site: np.ndarray) -> np.ndarray:
    return site[:, None] == site
