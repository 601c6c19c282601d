"""Vecchia's approximation of the spatial part, with the noise added afterwards.

Approximating the noisy sum directly would be poor here: binary data have a large nugget, so
near neighbours do not screen off far ones. With K the field's covariance and N the noise's,

    inv(K + N) b = inv(N) (b - f) = inv(K) f,    where (inv(K) + inv(N)) f = inv(N) b.

N is diagonal, or has a block for each site if its visits share some noise.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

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

    `tolerance` is that of the conjugate gradients, which that factor preconditions. It takes a
    `site_noise` only if it is prepared for one, since the factor must then link a site's visits.
    """

    exact = False

    def __init__(
        self,
        where: Sites | Visits,
        like: Kernel,
        neighbours: int,
        extra: int = 0,
        tolerance: float = TOLERANCE,
        *,
        site_noise: bool = False,
    ) -> None:
        self.name = f"Vecchia's approximation with {neighbours} neighbours"
        self._tolerance = tolerance
        self._graph = graph = Neighbours(where, like, neighbours, extra)
        self._sites = _SiteBlocks.of(graph) if site_noise else None
        entries = graph.wider if self._sites is None else self._sites.entries
        self._pattern = Pattern(graph.conditioning, entries)
        self._conditionals = lru_cache(KERNELS_KEPT)(graph.conditionals)

    def at(
        self, kernel: Kernel, signal: float, noise: np.ndarray, site_noise: float = 0.0
    ) -> Covariance:
        """`site_noise` is shared by all visits to a site."""
        unit = self._conditionals(kernel)
        field = Conditionals(unit.weights, max(signal, JITTER) * unit.variance)
        N = _Noise(noise[self._graph.order, None])
        if site_noise:
            assert self._sites is not None
            N = _NoiseOfSites(N.diagonal, site_noise, self._sites)
        matrix = _Matrix(self._graph, self._pattern, field, N)
        return Covariance(
            matrix.multiply,
            lambda b: matrix.solve(b, self._tolerance),
            matrix.logdet,
            rough=lambda b: matrix.solve(b, ROUGH),
        )


class _SiteBlocks(NamedTuple):
    """The visits of each site, which lie together in the graph's order."""

    starts: np.ndarray  # of each site
    site: np.ndarray  # of each visit
    entries: np.ndarray  # of the factor: the graph's, and each visit's earlier ones at its site
    same_site: tuple[np.ndarray, ...]  # the row and the place of those in `entries`

    @classmethod
    def of(cls, graph: Neighbours) -> "_SiteBlocks":
        count = len(graph)
        is_start = np.diff(graph.site, prepend=-1) != 0
        starts, site = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        first = starts[site, None]
        position = np.arange(count)[:, None]
        earlier = position - np.arange(1, (position - first).max() + 1)
        at_site = np.where(earlier >= first, earlier, count)
        elsewhere = np.where(graph.wider < first, graph.wider, count)
        entries = np.sort(np.hstack([elsewhere, at_site]), axis=1)
        entries = entries[:, (entries < count).any(axis=0)].astype(np.uint32, order="C")
        return cls(starts, site, entries, np.nonzero((first <= entries) & (entries < count)))

    def totals(self, b: np.ndarray) -> np.ndarray:
        """At each visit, the sum over its site."""
        return np.add.reduceat(b, self.starts)[self.site]


@dataclass(frozen=True)
class _Noise:
    """A diagonal N."""

    diagonal: np.ndarray  # as a column

    def multiply(self, b: np.ndarray) -> np.ndarray:
        return self.diagonal * b

    def solve(self, b: np.ndarray) -> np.ndarray:
        return b / self.diagonal

    def logdet(self) -> float:
        return np.log(self.diagonal).sum()

    def precision(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The diagonal of inv(N), and its other entries as `Pattern.absorb` takes them."""
        return 1 / self.diagonal[:, 0], None


@dataclass(frozen=True)
class _NoiseOfSites(_Noise):
    """With a `variance` that a site's visits share, by the Sherman-Morrison formula."""

    variance: float
    sites: _SiteBlocks

    @cached_property
    def _posterior_variance(self) -> np.ndarray:
        """At each visit, that of its site's noise, given all of that site's visits."""
        return self.variance / (1 + self.variance * self.sites.totals(1 / self.diagonal))

    def multiply(self, b: np.ndarray) -> np.ndarray:
        return self.diagonal * b + self.variance * self.sites.totals(b)

    def solve(self, b: np.ndarray) -> np.ndarray:
        shared = self._posterior_variance * self.sites.totals(b / self.diagonal)
        return (b - shared) / self.diagonal

    def logdet(self) -> float:
        by_site = self.variance / self._posterior_variance[self.sites.starts]
        return super().logdet() + np.log(by_site).sum()

    def precision(self) -> tuple[np.ndarray, np.ndarray | None]:
        entries, (row, place) = self.sites.entries, self.sites.same_site
        weights, shared = 1 / self.diagonal[:, 0], self._posterior_variance[:, 0]
        cross = np.zeros((len(entries), entries.shape[1] + 1))
        cross[row, place] = -shared[row] * weights[row] * weights[entries[row, place]]
        return weights - shared * weights**2, cross


class _Matrix:
    """K + N. Its public methods take the sites in their own order, the others in the graph's."""

    def __init__(self, graph: Neighbours, pattern: Pattern, field: Conditionals, N: _Noise) -> None:
        self._order = graph.order
        self._conditioning = graph.conditioning
        self._pattern = pattern
        self._field = field
        self._N = N

    def multiply(self, b: np.ndarray) -> np.ndarray:
        b = self._ordered(b)
        return self._restored(
            self._field.times_covariance(self._conditioning, b) + self._N.multiply(b)
        )

    def solve(self, b: np.ndarray, tolerance: float) -> np.ndarray:
        b = self._ordered(b)
        N = self._N
        if not N.diagonal.any():
            return self._restored(self._times_precision(b))
        f = conjugate_gradients(
            lambda x: self._times_precision(x) + N.solve(x),
            lambda x: self._posterior.times_covariance(self._pattern.conditioning, x),
            N.solve(b),
            tolerance,
        )
        # The two forms are equal, but each magnifies the error left in f by its divisor.
        solved = N.solve(b - f)
        little_noise = N.diagonal <= self._field.variance.min()
        if little_noise.any():
            solved = np.where(little_noise, self._times_precision(f), solved)
        return self._restored(solved)

    def logdet(self) -> float:
        """log det N + log det K + log det(inv(K) + inv(N))."""
        variance = self._field.variance
        if not self._N.diagonal.any():
            return np.log(variance).sum()
        return self._N.logdet() + np.log1p(variance * self._absorbed.diagonal).sum()

    def _times_precision(self, b: np.ndarray) -> np.ndarray:
        weights, variance = self._field
        innovations = sweep(self._conditioning, weights, b) / variance[:, None]
        return sweep(self._conditioning, weights, innovations, transpose=True)

    @cached_property
    def _absorbed(self) -> Absorbed:
        return self._pattern.absorb(*self._field, *self._N.precision())

    @cached_property
    def _posterior(self) -> Conditionals:
        return Conditionals(*self._pattern.posterior(*self._field, *self._absorbed))

    def _ordered(self, b: np.ndarray) -> np.ndarray:
        return np.asfortranarray(b[self._order])

    def _restored(self, ordered: np.ndarray) -> np.ndarray:
        b = np.empty(ordered.shape)
        b[self._order] = ordered
        return b
