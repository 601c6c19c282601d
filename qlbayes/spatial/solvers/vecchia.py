"""Vecchia's approximation of the spatial part, with the noise added afterwards.

Approximating the noisy sum directly would be poor here: binary data have a large nugget, so
near neighbours do not screen off far ones.
"""

from functools import cache, lru_cache

import numpy as np

from qlbayes.data.sites import Sites
from qlbayes.spatial.factors import Pattern, sweep
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.neighbours import Neighbours
from qlbayes.spatial.solvers.base import Covariance, Operator, conjugate_gradients


class Vecchia:
    exact = False

    def __init__(self, sites: Sites, kernel: Kernel, neighbours: int, spare: int = 0) -> None:
        self.name = f"Vecchia's approximation with {neighbours} neighbours"
        self._tolerance = 1e-8 if neighbours >= 30 else 1e-5
        self._graph = Neighbours(sites, kernel, neighbours, spare)
        self._pattern = Pattern(self._graph.parents, self._graph.wider)
        self._conditionals = lru_cache(maxsize=6)(self._graph.conditionals)

    def at(self, kernel: Kernel, signal: float, noise: np.ndarray) -> Covariance:
        parents, order, pattern = self._graph.parents, self._graph.order, self._pattern
        weights, unit = self._conditionals(kernel)
        variance, noise = max(signal, 1e-9) * unit, noise[order, None]

        def covariance(
            graph: np.ndarray, w: np.ndarray, v: np.ndarray, b: np.ndarray
        ) -> np.ndarray:
            return sweep(graph, w, v[:, None] * sweep(graph, w, b, True, True), True, False)

        def precision(b: np.ndarray) -> np.ndarray:
            innovations = sweep(parents, weights, b, False, False) / variance[:, None]
            return sweep(parents, weights, innovations, False, True)

        @cache
        def absorbed() -> tuple[np.ndarray, np.ndarray]:
            return pattern.absorb(weights, variance, 1 / noise[:, 0])

        @cache
        def posterior() -> tuple[np.ndarray, np.ndarray]:
            return pattern.posterior(weights, variance, *absorbed())

        def solve(b: np.ndarray) -> np.ndarray:
            if not noise.any():
                return precision(b)
            field = conjugate_gradients(
                lambda x: precision(x) + x / noise,
                lambda x: covariance(pattern.parents, *posterior(), x),
                np.asfortranarray(b / noise),
                self._tolerance,
            )
            # The two are equal, but each magnifies the error left in `field` by its divisor.
            by_noise = noise > variance.min()
            if by_noise.all():
                return (b - field) / noise
            return np.where(by_noise, (b - field) / noise, precision(field))

        def logdet() -> float:
            if not noise.any():
                return np.log(variance).sum()
            return np.log(noise).sum() + np.log1p(variance * absorbed()[0]).sum()

        def ordered(operator: Operator) -> Operator:
            def apply(b: np.ndarray) -> np.ndarray:
                result = np.empty_like(b)
                result[order] = operator(np.asfortranarray(b[order]))
                return result

            return apply

        multiply = ordered(lambda b: covariance(parents, weights, variance, b) + noise * b)
        return Covariance(multiply, ordered(solve), logdet)
