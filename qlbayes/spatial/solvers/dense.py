"""Cholesky factors of the full matrix, one for each group."""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from qlbayes.data.sites import Sites
from qlbayes.spatial.kernel import Kernel, Lags
from qlbayes.spatial.solvers.base import Covariance, singular


class Dense:
    name, exact = "dense Cholesky", True

    def __init__(self, sites: Sites, kernel: Kernel) -> None:
        self._blocks = sites.blocks
        self._lookup = None
        if (grid := sites.lattice) is not None:  # few distinct lags: evaluate each once
            span = 2 * np.array(grid.shape) - 1
            lags = (np.indices(span).reshape(2, -1).T - span // 2) * grid.step
            self._lags = [Lags(lags[:, 0], lags[:, 1], kernel)]
            self._lookup = [
                _gaps(grid.index[b] @ [span[1], 1]) + len(lags) // 2 for b in self._blocks
            ]
        else:
            self._lags = [
                Lags(_gaps(sites.xy[b, 0]), _gaps(sites.xy[b, 1]), kernel) for b in self._blocks
            ]

    def at(self, kernel: Kernel, signal: float, noise: np.ndarray) -> Covariance:
        matrices = [signal * lags.correlations(kernel) for lags in self._lags]
        if self._lookup is not None:
            matrices = [matrices[0].take(lookup, mode="clip") for lookup in self._lookup]
        for matrix, block in zip(matrices, self._blocks):
            matrix.flat[:: len(matrix) + 1] += noise[block]

        @cache
        def factors() -> list[np.ndarray]:
            results = [lapack.dpotrf(matrix.T, lower=True, clean=False) for matrix in matrices]
            if any(failed or factor.diagonal().min() < 1e-6 for factor, failed in results):
                raise singular()
            return [factor for factor, _ in results]

        def multiply(b: np.ndarray) -> np.ndarray:
            return np.vstack([m @ b[block] for m, block in zip(matrices, self._blocks)])

        def solve(b: np.ndarray) -> np.ndarray:
            pairs = zip(factors(), self._blocks)
            return np.vstack([lapack.dpotrs(f, b[block], lower=True)[0] for f, block in pairs])

        return Covariance(
            multiply, solve, lambda: 2 * sum(np.log(f.diagonal()).sum() for f in factors())
        )


def _gaps(values: np.ndarray) -> np.ndarray:
    return values[:, None] - values
