"""Smoothing a covariate over a graph. Lengths are in steps from an area to its neighbour."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import optimize, sparse

from qlbayes.data.graph import Graph
from qlbayes.data.sites import Sites
from qlbayes.linalg.sparse_cholesky import SparseCholesky
from qlbayes.spatial.smoothing import (
    BANDWIDTHS_ACROSS,
    MOST_SCALES,
    SCALE_RATIO,
    SITES_A_TIME,
    Places,
    Surface,
    sum_of_surfaces,
)

DIFFUSION_STEPS = 4  # implicit steps of the heat equation; with so many the weights are near normal
# The least penalty on a surface's roughness. It leaves a third of a typical area's own departure.
LEAST_PENALTY = 0.03


def matern_root(graph: Graph, reach: float) -> sparse.sparray:
    """K, where ``K @ K`` is the precision of a Matérn field (nu = 1) whose range is `reach` steps.

    Lindgren et al. (2011) have this for a square lattice, whose areas have four neighbours.
    """
    as_on_a_lattice = graph.laplacian * 4 / graph.degree[graph.degree > 0].mean()
    return as_on_a_lattice + sparse.eye_array(len(graph)) * 2 / reach**2


def draw_matern(graph: Graph, reach: float, rng: np.random.Generator) -> np.ndarray:
    """A smooth field, with variance 1 in every area."""
    root = matern_root(graph, reach)
    factor = SparseCholesky(root @ root)
    return factor.draw(rng.normal(size=len(graph))) / np.sqrt(factor.variances())


@dataclass(frozen=True, eq=False)
class GraphSmoother:
    """The `Smoother` of areas. Rows count by their `weights` within an area; areas count alike.

    A *layer* is smoothed by itself: it is a group, or a group at one time.
    """

    graph: Graph
    sites: Sites
    site: np.ndarray
    time: np.ndarray
    weights: np.ndarray

    @cached_property
    def places(self) -> Places:
        sites, site = self.sites, self.site
        return Places(sites.xy[site], site, sites.group[site], self.time, sites.area[site])

    @cached_property
    def width(self) -> float:
        """The diagonal of the largest component, if it were a square."""
        return float(np.sqrt(2 * np.bincount(self.graph.component).max()))

    @cached_property
    def bandwidths(self) -> np.ndarray:
        broadest = max(self.width / BANDWIDTHS_ACROSS, 1)
        steps = round(np.log(broadest) / np.log(SCALE_RATIO))
        return np.geomspace(1, broadest, min(steps + 1, MOST_SCALES))

    @cached_property
    def by_time(self) -> bool:
        """Whether there are several times, and enough areas at each to smooth it by itself."""
        areas = self._means(np.ones((len(self.site), 1)), by_time=True)[1].sum(axis=0)
        return bool(self.time.max() > 0 and np.median(areas[areas > 0]) >= SITES_A_TIME)

    def local_means(self, values: np.ndarray) -> np.ndarray:
        """By diffusion. A random walk of t steps has the variance t / 2 along each axis."""
        means, has_data = self._means(values, self.by_time)
        totals = np.dstack([has_data, means])
        degree = np.maximum(self.graph.degree, 1.0)
        local = []
        for bandwidth in self.bandwidths:
            duration = 2 * bandwidth**2 / DIFFUSION_STEPS
            factor = SparseCholesky(sparse.diags_array(degree) + duration * self.graph.laplacian)
            spread = totals.reshape(len(degree), -1)
            for _ in range(DIFFUSION_STEPS):
                spread = factor.solve(degree[:, None] * spread)
            at_rows = spread.reshape(totals.shape)[self._cells(self.places, self.by_time)]
            local.append(at_rows[:, 1:] / at_rows[:, :1])
        return np.stack(local)

    def surface(self, values: np.ndarray, reach: float | None) -> Surface:
        """What lasts over all times, plus each time's own pattern in what that leaves."""
        lasting = self._kriged(values, reach or self.width, by_time=False)
        if not self.by_time:
            return lasting
        own = self._kriged(values - lasting(self.places), reach or self.width, by_time=True)
        return partial(sum_of_surfaces, (lasting, own))

    def _cells(self, places: Places, by_time: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each row's area and layer. A layer that the fit did not see is -1."""
        assert places.area is not None
        if not by_time:
            return places.area, places.group
        seen = (places.group >= 0) & (places.time >= 0)
        return places.area, np.where(seen, places.group * (self.time.max() + 1) + places.time, -1)

    def _means(self, values: np.ndarray, by_time: bool) -> tuple[np.ndarray, np.ndarray]:
        """The means as (area, layer, column), with 0 for no data; and where there are data."""
        cells = self._cells(self.places, by_time)
        layers = (self.sites.group.max() + 1) * (self.time.max() + 1 if by_time else 1)
        totals = np.zeros((len(self.graph), layers, 1 + values.shape[1]))
        np.add.at(totals, cells, np.column_stack([self.weights, self.weights[:, None] * values]))
        has_data = totals[..., 0] > 0
        return totals[..., 1:] / np.where(has_data, totals[..., 0], 1)[..., None], has_data

    def _kriged(self, values: np.ndarray, reach: float, *, by_time: bool) -> Surface:
        """Each layer's mean, plus a Matérn field whose share is found by maximum likelihood."""
        means, has_data = self._means(values[:, None], by_time)
        means, counts = means[..., 0], has_data.sum(axis=0)
        overall = means.sum() / counts.sum()
        levels = np.where(counts > 0, means.sum(axis=0) / np.maximum(counts, 1), overall)
        centred = ((means - levels) * has_data).ravel()
        root = sparse.kron(matern_root(self.graph, reach), sparse.eye_array(len(levels)))
        roughness, observed = root @ root, sparse.diags_array(has_data.ravel().astype(float))

        def factor_at(log_penalty: float) -> SparseCholesky:
            return SparseCholesky(observed + np.exp(log_penalty) * roughness)

        def deviance(log_penalty: float) -> float:
            """With the noise's variance profiled out."""
            factor = factor_at(log_penalty)
            squares = centred @ (centred - factor.solve(centred))
            return counts.sum() * np.log(squares) + factor.logdet - len(centred) * log_penalty

        field = np.zeros(len(centred))
        if centred.any():
            bounds = np.log([LEAST_PENALTY, max(reach, 2) ** 4])  # the second leaves all but flat
            best = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 0.1})
            field = factor_at(best.x).solve(centred)
        unseen_layer = np.full(len(self.graph), overall)
        table = np.column_stack([levels + field.reshape(means.shape), unseen_layer])
        return partial(self._looked_up, table, by_time)

    def _looked_up(self, table: np.ndarray, by_time: bool, places: Places) -> np.ndarray:
        return table[self._cells(places, by_time)]
