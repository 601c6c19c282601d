"""Vecchia's approximation of the spatial part, with the noise added afterwards.

Approximating the noisy sum directly would be poor here: binary data have a large nugget, so
near neighbours do not screen off far ones.
"""

from functools import cache, lru_cache

import numpy as np

from qlbayes.data.sites import Sites
from qlbayes.spatial.correlation import Correlation
from qlbayes.spatial.neighbours import Neighbours, absorb, sweep
from qlbayes.spatial.solvers.base import Covariance, Operator, conjugate_gradients


class Vecchia:
    exact = False

    def __init__(self, sites: Sites, model: Correlation, neighbours: int) -> None:
        self.name = f"Vecchia's approximation with {neighbours} neighbours"
        self._tolerance = 1e-8 if neighbours >= 30 else 1e-5
        self._graph = Neighbours(sites, model, neighbours)
        self._conditionals = lru_cache(maxsize=3)(self._graph.conditionals)

    def at(self, model: Correlation, signal: float, noise: np.ndarray) -> Covariance:
        parents, order = self._graph.parents, self._graph.order
        weights, unit = self._conditionals(model.replace(nugget=None, site_share=None))
        variance, noise = max(signal, 1e-9) * unit[:, None], noise[order, None]

        def covariance(w: np.ndarray, v: np.ndarray, b: np.ndarray) -> np.ndarray:
            return sweep(parents, w, v * sweep(parents, w, b, True, True), True, False)

        def precision(b: np.ndarray) -> np.ndarray:
            innovations = sweep(parents, weights, b, False, False) / variance
            return sweep(parents, weights, innovations, False, True)

        @cache
        def absorbed() -> tuple[np.ndarray, np.ndarray]:
            own, cross = absorb(parents, weights, variance[:, 0], 1 / noise[:, 0])
            return 1 / (1 + variance * own[:, None]), cross

        @cache
        def posterior() -> tuple[np.ndarray, np.ndarray]:
            """Weights and innovation variances of the spatial part, given the noisy values."""
            shrink, cross = absorbed()
            return (weights - variance * cross) * shrink, variance * shrink

        def solve(b: np.ndarray) -> np.ndarray:
            if noise.any():
                b = conjugate_gradients(
                    lambda x: precision(x) + x / noise,
                    lambda x: covariance(*posterior(), x),
                    np.asfortranarray(b / noise),
                    self._tolerance,
                )
            return precision(b)

        def logdet() -> float:
            return np.log(noise / absorbed()[0] if noise.any() else variance).sum()

        def ordered(operator: Operator) -> Operator:
            def apply(b: np.ndarray) -> np.ndarray:
                result = np.empty_like(b)
                result[order] = operator(np.asfortranarray(b[order]))
                return result

            return apply

        multiply = ordered(lambda b: covariance(weights, variance, b) + noise * b)
        return Covariance(multiply, ordered(solve), logdet)
