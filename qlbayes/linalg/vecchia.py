"""Vecchia's approximation of the spatial part, with the noise added afterwards.

Approximating the noisy sum directly would be poor here: binary data have a large nugget, so
near neighbours do not screen off far ones. With K the field's covariance and N the noise's,

    inv(K + N) b = inv(N) (b - f) = inv(K) f,    where (inv(K) + inv(N)) f = inv(N) b.
"""

from functools import cached_property, lru_cache

import numpy as np

from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.linalg.base import (
    KERNELS_KEPT,
    ROUGH,
    TOLERANCE,
    Covariance,
    conjugate_gradients,
)
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.vecchia.factors import Absorbed, Pattern, sweep
from qlbayes.spatial.vecchia.neighbours import Conditionals, Neighbours
from qlbayes.spatial.vecchia.regressions import JITTER


class Vecchia:
    """`extra` further entries a row go into the factor that adds the noise.

    `tolerance` is that of the conjugate gradients, which that factor preconditions.
    """

    exact = False

    def __init__(
        self,
        where: Sites | Visits,
        like: Kernel,
        neighbours: int,
        extra: int = 0,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.name = f"Vecchia's approximation with {neighbours} neighbours"
        self._tolerance = tolerance
        self._graph = Neighbours(where, like, neighbours, extra)
        self._pattern = Pattern(self._graph.conditioning, self._graph.wider)
        self._conditionals = lru_cache(KERNELS_KEPT)(self._graph.conditionals)

    def at(self, kernel: Kernel, signal: float, noise: np.ndarray) -> Covariance:
        unit = self._conditionals(kernel)
        field = Conditionals(unit.weights, max(signal, JITTER) * unit.variance)
        matrix = _Matrix(self._graph, self._pattern, field, noise)
        return Covariance(
            matrix.multiply,
            lambda b: matrix.solve(b, self._tolerance),
            matrix.logdet,
            rough=lambda b: matrix.solve(b, ROUGH),
        )


class _Matrix:
    """K + N. Its public methods take the sites in their own order, the others in the graph's."""

    def __init__(
        self, graph: Neighbours, pattern: Pattern, field: Conditionals, noise: np.ndarray
    ) -> None:
        self._order = graph.order
        self._conditioning = graph.conditioning
        self._pattern = pattern
        self._field = field
        self._noise = noise[graph.order, None]

    def multiply(self, b: np.ndarray) -> np.ndarray:
        b = self._ordered(b)
        return self._restored(
            _times_covariance(self._conditioning, self._field, b) + self._noise * b
        )

    def solve(self, b: np.ndarray, tolerance: float) -> np.ndarray:
        b = self._ordered(b)
        noise = self._noise
        if not noise.any():
            return self._restored(self._times_precision(b))
        f = conjugate_gradients(
            lambda x: self._times_precision(x) + x / noise,
            lambda x: _times_covariance(self._pattern.conditioning, self._posterior, x),
            b / noise,
            tolerance,
        )
        # The two forms are equal, but each magnifies the error left in f by its divisor.
        solved = (b - f) / noise
        little_noise = noise <= self._field.variance.min()
        if little_noise.any():
            solved = np.where(little_noise, self._times_precision(f), solved)
        return self._restored(solved)

    def logdet(self) -> float:
        """log det N + log det K + log det(inv(K) + inv(N))."""
        variance = self._field.variance
        if not self._noise.any():
            return np.log(variance).sum()
        return np.log(self._noise).sum() + np.log1p(variance * self._absorbed.diagonal).sum()

    def _times_precision(self, b: np.ndarray) -> np.ndarray:
        weights, variance = self._field
        innovations = sweep(self._conditioning, weights, b) / variance[:, None]
        return sweep(self._conditioning, weights, innovations, transpose=True)

    @cached_property
    def _absorbed(self) -> Absorbed:
        return self._pattern.absorb(*self._field, 1 / self._noise[:, 0])

    @cached_property
    def _posterior(self) -> Conditionals:
        return Conditionals(*self._pattern.posterior(*self._field, *self._absorbed))

    def _ordered(self, b: np.ndarray) -> np.ndarray:
        return np.asfortranarray(b[self._order])

    def _restored(self, ordered: np.ndarray) -> np.ndarray:
        b = np.empty(ordered.shape)
        b[self._order] = ordered
        return b


def _times_covariance(conditioning: np.ndarray, field: Conditionals, b: np.ndarray) -> np.ndarray:
    """inv(I - W) diag(v) inv(I - W)' b."""
    half = sweep(conditioning, field.weights, b, inverse=True, transpose=True)
    return sweep(conditioning, field.weights, field.variance[:, None] * half, inverse=True)
