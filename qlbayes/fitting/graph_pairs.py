"""Pairs of areas, classed by the number of steps from neighbour to neighbour between them."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qlbayes.data.graph import Graph
from qlbayes.data.sites import Sites
from qlbayes.errors import DataError
from qlbayes.linalg.icar import icar_of
from qlbayes.spatial.pairs import SHORT_LAG, Bins, LagSample, Pairs

MOST_STEPS = 8
MOST_PAIRS = 2_000_000  # beyond this, an even sample of areas is paired with those near them
SOLVED_ANCHORS = 100  # whose pairs stand for all when a model is averaged: each costs a solve


def pairs_of(sites: Sites, trials: np.ndarray, **classes: Any) -> Pairs:
    """By steps if the sites are areas, and else by distance."""
    if sites.graph is not None:
        return GraphPairs(sites, sites.graph, trials, **classes)
    sites.require_positions("A semivariogram or a correlogram")
    return Pairs(sites, trials, **classes)


class GraphPairs(Pairs):
    """Class k holds the pairs that are k steps apart. Areas with no path between them are in none.

    The lag that `average` hands to a function is the ICAR's semivariance, and 0.
    """

    def __init__(
        self,
        sites: Sites,
        graph: Graph,
        trials: np.ndarray,
        *,
        p: float = 2,
        max_distance: float | None = None,
        bins: Bins = None,
        direction: tuple[float, float] | None = None,
    ) -> None:
        if direction is not None or p != 2:
            raise DataError("A direction or a metric needs distances, and qb.BYM2 has neighbours.")
        self._sites, self._graph, self.trials = sites, graph, trials
        half_the_side = math.isqrt(np.bincount(graph.component).max()) // 2
        longest = max_distance or np.clip(half_the_side, SHORT_LAG, MOST_STEPS)
        self.edges = np.arange(int(longest) + 1) if bins is None else np.rint(bins)
        most_steps = len(self.edges) - 1
        within_reach = min(3 * most_steps**2, len(graph))  # about, if an area has six neighbours
        self.anchors = np.arange(0, len(sites), math.ceil(len(sites) * within_reach / MOST_PAIRS))

        anchor, area, steps = _within(graph, sites.area[self.anchors], most_steps)
        site = sites.find_areas(area, sites.group[self.anchors][anchor])
        has_data = site >= 0
        self._i, self._j, self._kind = (
            self.anchors[anchor[has_data]],
            site[has_data],
            steps[has_data],
        )
        self.count = self._by_class(self._by_lag(trials, trials))
        self.count[0] -= trials[self.anchors].sum()
        self.distance = np.arange(len(self.edges), dtype=float)

    @cached_property
    def _sample(self) -> LagSample:  # type: ignore[override]
        icar, area = icar_of(self._graph), self._sites.area
        # The first anchor of each class is among them, so that no class is empty.
        first_of_class = self._i[np.unique(self._kind, return_index=True)[1]]
        evenly = self.anchors[:: math.ceil(len(self.anchors) / SOLVED_ANCHORS)]
        chosen = np.isin(self._i, [*evenly, *first_of_class])
        i, j = self._i[chosen], self._j[chosen]
        solved, column = np.unique(area[i], return_inverse=True)
        unit_vectors = sparse.eye_array(len(self._graph), format="csc")[:, solved].toarray()
        covariance = icar.multiply(unit_vectors)[area[j], column]
        semivariance = (icar.variances[area[i]] + icar.variances[area[j]]) / 2 - covariance
        semivariance[i == j] = 0  # exactly, since that is how one site is told
        weight = self.trials[i] * self.trials[j]
        return LagSample(semivariance, np.zeros(len(i)), self._kind[chosen], weight)


def _within(graph: Graph, starts: np.ndarray, most_steps: int) -> tuple[np.ndarray, ...]:
    """Each area that is so near one of the starts: the start's position, the area and the steps."""
    step = sparse.csr_array(graph.adjacency + sparse.eye_array(len(graph)), dtype=bool)
    reached = sparse.eye_array(len(graph), format="csr", dtype=bool)[starts]
    times_reached = reached.astype(np.int64)
    for _ in range(most_steps):
        reached = reached @ step
        times_reached = times_reached + reached
    found = times_reached.tocoo()
    return *found.coords, most_steps + 1 - found.data
