"""Vecchia's (1988) approximation: each site depends on a few neighbours that come before it.

With sites ordered from coarse to fine, site i is ``weights[i] @ f[parents[i]]`` plus an
independent innovation. `factors` describes the layout of `parents`, and does the algebra.
"""

from typing import NamedTuple

import numpy as np

from qlbayes.data.sites import Sites
from qlbayes.spatial.kernel import Kernel, Lags
from qlbayes.spatial.vecchia.ordering import find_neighbours
from qlbayes.spatial.vecchia.regressions import JITTER, packed_gaps, regress, stencils_at_a_time


class Conditionals(NamedTuple):
    """Each site given its parents."""

    weights: np.ndarray  # (site, parent)
    variance: np.ndarray  # of the innovation


class _Batch(NamedTuple):
    """Stencils that are regressed together."""

    lags: Lags  # packed
    real: np.ndarray | None  # which pairs have no padding in them; None if all are real


class Neighbours:
    """The order of the sites, and each one's parents as positions in that order.

    `wider` lists the parents and the next nearest earlier sites, `spare` more in all.
    """

    def __init__(self, sites: Sites, like: Kernel, count: int, spare: int = 0) -> None:
        self.order, nearest = find_neighbours(sites, count + spare)
        self.parents = np.sort(nearest[:, :count], axis=1)
        self.wider = np.sort(nearest, axis=1) if spare else self.parents
        examples, self._stencil = self._distinct_stencils(sites)
        xy = np.vstack([sites.xy[self.order], sites.xy[:1]])  # the spare row stands for padding
        size = stencils_at_a_time(self.parents.shape[1])
        self._batches = [
            self._batch(xy, examples[start : start + size], like)
            for start in range(0, len(examples), size)
        ]

    def conditionals(self, kernel: Kernel) -> Conditionals:
        """For a field of variance 1."""
        members = self.parents.shape[1] + 1
        regressions = []
        for batch in self._batches:
            packed = batch.lags.correlations(kernel)
            if batch.real is not None:
                packed *= batch.real
            regressions.append(regress(packed, np.full((members, packed.shape[1]), 1 + JITTER)))
        weights, variance = (np.concatenate(parts) for parts in zip(*regressions))
        if len(variance) == len(self.order):
            return Conditionals(weights, variance)
        return Conditionals(weights.take(self._stencil, axis=0), variance[self._stencil])

    def _distinct_stencils(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """A site for each stencil, and each site's stencil. On a lattice many lie alike."""
        every = np.arange(len(sites))
        grid = sites.lattice
        if grid is None:
            return every, every
        cell = grid.index[self.order] @ [2 * grid.shape[1], 1]
        lags = np.append(cell, 0)[self.parents] - cell[:, None]
        lags[self.parents == len(sites)] = 0
        as_bytes = lags.astype(np.int32).view(f"V{4 * lags.shape[1]}").ravel()
        _, examples, stencil = np.unique(as_bytes, return_index=True, return_inverse=True)
        return (every, every) if len(examples) == len(sites) else (examples, stencil)

    def _batch(self, xy: np.ndarray, examples: np.ndarray, like: Kernel) -> _Batch:
        members = np.ascontiguousarray(np.vstack([self.parents[examples].T, examples]))
        lags = Lags(packed_gaps(xy[members, 0]), packed_gaps(xy[members, 1]), like)
        is_site = members < len(self.order)
        if is_site.all():
            return _Batch(lags, None)
        later, earlier = np.tril_indices(len(members), -1)
        return _Batch(lags, is_site[later] & is_site[earlier])
