"""Vecchia's (1988) approximation: each point is conditioned on a few neighbours before it.

With the points ordered from coarse to fine, point i is ``weights[i] @ f[conditioning[i]]`` plus an
independent innovation. `factors` describes the layout of `conditioning`, and does the algebra.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.spatial.kernel import Kernel, Lags
from qlbayes.spatial.vecchia.factors import sweep
from qlbayes.spatial.vecchia.ordering import find_neighbours, nearest_earlier, order_sites
from qlbayes.spatial.vecchia.regressions import JITTER, batch_size, packed_gaps, regress

# Candidates over time are the nearest when a step of time counts as each of so many spacings: the
# first looks across many times, and the second across few.
STEP_LENGTHS = (0.1, 10)
SELECTED_TOGETHER = 200  # points, so that their arrays stay in the processor's cache


class Conditionals(NamedTuple):
    """Each point given its conditioning set."""

    weights: np.ndarray  # (point, neighbour)
    variance: np.ndarray  # of the innovation

    def times_covariance(self, conditioning: np.ndarray, b: np.ndarray) -> np.ndarray:
        """inv(I - W) diag(variance) inv(I - W)' b, for the weights W on these sets."""
        half = sweep(conditioning, self.weights, b, inverse=True, transpose=True)
        return sweep(conditioning, self.weights, self.variance[:, None] * half, inverse=True)


class _Batch(NamedTuple):
    """Regressions that are solved together. Each array is packed."""

    lags: Lags
    steps: tuple[np.ndarray, np.ndarray] | None  # the distinct gaps in time, and which each is
    real: np.ndarray | None  # which pairs have no padding in them; None if all are real


class Neighbours:
    """The order of the sites or visits, and each one's conditioning set as positions in it.

    Sites take their `count` nearest earlier ones: by plain distance, or if `anisotropic` by that
    of the kernel `like`. Visits at several times take those that tell most under `like`.
    `wider` lists the same and the next best, `extra` more in all.
    """

    def __init__(
        self,
        where: Sites | Visits,
        like: Kernel,
        count: int,
        extra: int = 0,
        *,
        anisotropic: bool = False,
    ) -> None:
        visits = where if isinstance(where, Visits) else Visits.once(where)
        sites = visits.sites
        self._visits = visits
        self._like = like
        if visits.repeated or anisotropic:
            self.order = np.lexsort((visits.time, np.argsort(order_sites(sites))[visits.site]))
            best = self._best_under(like, count, extra)
        else:
            self.order, best = find_neighbours(sites, count + extra)
        self.conditioning = np.sort(best[:, :count], axis=1)
        self.wider = np.sort(best, axis=1) if extra else self.conditioning
        # On a lattice many points lie alike among their neighbours, and so share a regression.
        self.examples, self.regression = self._distinct_regressions()

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def points(self) -> np.ndarray:
        """(x, y, steps of time) of each, in order."""
        visits = self._visits
        xy = visits.sites.xy[self.site]
        return np.column_stack([xy, visits.steps[visits.time[self.order]]])

    @cached_property
    def site(self) -> np.ndarray:
        return self._visits.site[self.order]

    @cached_property
    def group(self) -> np.ndarray:
        return self._visits.sites.group[self.site]

    def conditionals(self, kernel: Kernel) -> Conditionals:
        """For a field of variance 1."""
        weights, variance = self.distinct_conditionals(kernel)
        if len(variance) == len(self):
            return Conditionals(weights, variance)
        return Conditionals(weights.take(self.regression, axis=0), variance[self.regression])

    def distinct_conditionals(self, kernel: Kernel) -> Conditionals:
        """Those of the `examples`."""
        members = self.conditioning.shape[1] + 1
        regressions = []
        for batch in self._batches:
            packed = batch.lags.correlations(kernel)
            if batch.steps is not None:
                distinct, which = batch.steps
                packed *= kernel.over_time(distinct).take(which)
            if batch.real is not None:
                packed *= batch.real
            regressions.append(regress(packed, np.full((members, packed.shape[1]), 1 + JITTER)))
        return Conditionals(*(np.concatenate(parts) for parts in zip(*regressions)))

    def _best_under(self, kernel: Kernel, count: int, extra: int) -> np.ndarray:
        """Each point's best earlier neighbours, from the best on."""
        visits = self._visits
        most = max(1, min(count + extra, int(np.bincount(self.group).max()) - 1))
        count = min(count, most)
        x, y = ((self.points[:, :2] - self.points[0, :2]) / visits.sites.spacing).T
        along, across = kernel.rotated(x, y)
        stretch = np.sqrt(kernel.ranges[0] / kernel.ranges[-1])
        isotropic = np.column_stack([along / stretch, across * stretch])
        group_and_time = self.group * len(visits.steps) + visits.time[self.order]
        at_same_time = nearest_earlier(isotropic, group_and_time, most)
        if not visits.repeated or kernel.lasting == kernel.carryover == 0:
            return at_same_time
        pools = [at_same_time]
        for length in STEP_LENGTHS:
            with_time = np.column_stack([isotropic, length * self.points[:, 2]])
            pools.append(nearest_earlier(with_time, self.group, 2 * count))
        pool = np.column_stack(pools)
        chunks = np.array_split(np.arange(len(pool)), math.ceil(len(pool) / SELECTED_TOGETHER))
        return np.vstack(
            [_select(self.points, c, pool[c], count, kernel)[:, :most] for c in chunks]
        )

    def _distinct_regressions(self) -> tuple[np.ndarray, np.ndarray]:
        """A point for each distinct regression, and each point's regression."""
        every = np.arange(len(self))
        grid = self._visits.sites.lattice
        if grid is None or self._visits.repeated:
            return every, every
        cell = grid.index[self.order] @ [2 * grid.shape[1], 1]
        lags = np.append(cell, 0)[self.conditioning] - cell[:, None]
        lags[self.conditioning == len(self)] = 0
        as_bytes = lags.astype(np.int32).view(f"V{4 * lags.shape[1]}").ravel()
        _, examples, regression = np.unique(as_bytes, return_index=True, return_inverse=True)
        return (every, every) if len(examples) == len(self) else (examples, regression)

    @cached_property
    def _batches(self) -> list[_Batch]:
        points = np.vstack([self.points, self.points[:1]])  # the last row stands for padding
        size = batch_size(self.conditioning.shape[1])
        starts = range(0, len(self.examples), size)
        return [self._batch(points, self.examples[start : start + size]) for start in starts]

    def _batch(self, points: np.ndarray, examples: np.ndarray) -> _Batch:
        members = np.ascontiguousarray(np.vstack([self.conditioning[examples].T, examples]))
        lags = Lags(packed_gaps(points[members, 0]), packed_gaps(points[members, 1]), self._like)
        steps = None
        if self._visits.repeated:
            gaps = np.abs(packed_gaps(points[members, 2]))
            distinct = np.unique(gaps)
            steps = distinct, distinct.searchsorted(gaps).astype(np.uint32)
        is_real = members < len(self)
        if is_real.all():
            return _Batch(lags, steps, None)
        later, earlier = np.tril_indices(len(members), -1)
        return _Batch(lags, steps, is_real[later] & is_real[earlier])


def _select(
    points: np.ndarray, chosen_for: np.ndarray, pool: np.ndarray, count: int, kernel: Kernel
) -> np.ndarray:
    """From each point's `pool`, neighbours that each most reduce the variance that is left.

    Nearness alone cannot rank visits at different times. This is the greedy conditional selection
    of Huan, Guinness, Katzfuss, Owhadi and Schäfer (2023): a pivoted Cholesky factor of the pool.
    After those `count` comes the rest of the pool, the most correlated first. An incomplete
    Cholesky factor needs those, as they are the neighbours that the chosen ones have in common.
    """
    padding = len(points)
    pool = np.sort(pool, axis=1)
    pool[:, 1:][pool[:, 1:] == pool[:, :-1]] = padding  # a candidate may be there twice
    pool.sort(axis=1)
    width = pool.shape[1]
    pool = pool[:, : max(np.count_nonzero((pool < padding).any(axis=0)), 1)]
    places = np.ascontiguousarray(points.T).take(pool, axis=1, mode="clip")
    each = np.arange(len(pool))

    def correlations(with_places: np.ndarray) -> np.ndarray:
        dx, dy, steps = places - with_places[..., None]
        return (pool < padding) * kernel(dx, dy) * kernel.over_time(steps)

    # Of each candidate, given those chosen so far: its covariance with the point, and its variance.
    covariance = correlations(points[chosen_for].T)
    remoteness = -covariance.astype(np.float32)  # rounding must not break ties
    variance = np.ones(pool.shape)
    factor = np.zeros((len(pool), count, pool.shape[1]))
    is_open = pool < padding
    chosen = np.full((len(pool), count), padding, np.uint32)
    for k in range(count):
        reduction = np.where(is_open, covariance**2 / variance, -1)
        best = reduction.astype(np.float32).argmax(axis=1)  # rounding must not break ties
        chosen[:, k] = np.where(is_open[each, best], pool[each, best], padding)
        is_open &= pool != chosen[:, k, None]
        sd = np.sqrt(variance[each, best])[:, None]
        explained = (factor[each, :k, best][:, None] @ factor[:, :k])[:, 0]
        factor[:, k] = (correlations(places[:, each, best]) - explained) / sd
        factor[:, k] *= is_open
        covariance -= factor[:, k] * covariance[each, best][:, None] / sd
        variance = np.maximum(variance - factor[:, k] ** 2, JITTER)
    rest = np.argsort(np.where(is_open, remoteness, np.inf), axis=1, kind="stable")
    rest = np.take_along_axis(np.where(is_open, pool, padding), rest, axis=1)
    return np.hstack(
        [chosen, rest, np.full((len(pool), width - pool.shape[1]), padding, np.uint32)]
    )
