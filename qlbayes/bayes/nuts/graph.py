"""Which earlier nodes each node of a field depends on, in Vecchia's approximation.

Nodes run from coarse to fine. They are the sites; or for a fading field, every site at every
time if most of those were visited, and otherwise the visits.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from qlbayes.bayes.nuts.stencils import JITTER
from qlbayes.data.lattice import Lattice
from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.vecchia.ordering import find_neighbours

# Nodes that share stencils are cheap, so gaps are filled up to this many nodes for each one seen.
FILL_LATTICE = 1.25
FILL_PANEL = 2
LANES = 96  # at most so many stencils are solved together, so that the innermost loop vectorises
CHUNK = 2_000  # nodes whose parents are chosen together
_TIE_BREAK = np.array([1.0, 0.381966, 0.146]) * 1e-4  # ranks equal distances alike everywhere


class Patterns(NamedTuple):
    """The distinct arrangements of a node's parents. Each has one stencil."""

    lags: np.ndarray  # the distinct (dx, dy, steps of time) within the arrangements
    # (batch, entry, lane): the lag at each entry of the lower triangle of the parents and the
    # node. Past the last lag come a missing parent, and the diagonal.
    pairs: np.ndarray


@dataclass(frozen=True, eq=False)
class Graph:
    points: np.ndarray  # (x, y, steps of time) of each node, in order
    group: np.ndarray  # of each node
    parents: np.ndarray  # earlier nodes, padded with the number of nodes
    node: np.ndarray  # of each visit
    spacing: float
    on_lattice: bool = False
    in_space: "Graph | None" = None  # for a panel, the graph that it repeats at each time
    gaps: np.ndarray | None = None  # for a panel that carries over, each time's gap from the last

    def __len__(self) -> int:
        return len(self.parents)

    @cached_property
    def stencil(self) -> np.ndarray:
        """Each node's number among the patterns. On a lattice, many nodes share one."""
        if not self.on_lattice:
            return np.arange(len(self))
        offsets = np.vstack([self.points, np.zeros(3)])[self.parents] - self.points[:, None]
        offsets[self.parents == len(self)] = 0
        return self._distinct(offsets)[1]

    @cached_property
    def patterns(self) -> Patterns:
        n, m = self.parents.shape
        members = np.column_stack([self.parents, np.arange(n)])
        points = self.points
        examples = np.unique(self.stencil, return_index=True)[1]
        batches = math.ceil(len(examples) / LANES)
        lanes = 8 * math.ceil(len(examples) / batches / 8)  # whole vectors
        members = members[np.resize(examples, batches * lanes)]

        later, earlier = np.tril_indices(m + 1)
        codes = members[:, later] * (n + 1) + members[:, earlier]
        codes, pair = np.unique(codes, return_inverse=True)
        one, other = np.divmod(codes, n + 1)
        real = (one < n) & (other < n)
        lags = points[one[real]] - points[other[real]]
        lags[:, 2] = np.abs(lags[:, 2])
        lag = np.arange(len(lags))
        if self.on_lattice:
            examples, lag = self._distinct(lags)
            lags = lags[examples]
        lag_of_pair = np.full(len(codes), len(lags), np.uint32)
        lag_of_pair[real] = lag
        pairs = lag_of_pair[pair].reshape(batches, lanes, len(later)).transpose(0, 2, 1)
        pairs[:, later == earlier] = len(lags) + 1
        return Patterns(lags, np.ascontiguousarray(pairs))

    def _distinct(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An example of each distinct entry of `lags`, and which one each entry equals."""
        rounded = (lags / [self.spacing, self.spacing, 1]).round(7) + 0.0  # no negative zero
        rows = np.ascontiguousarray(rounded.reshape(len(lags), -1))
        keys = rows.view(f"V{rows[0].nbytes}").ravel()
        _, examples, which = np.unique(keys, return_index=True, return_inverse=True)
        return examples, which


def lasting_graph(visits: Visits, count: int, metric: Kernel | None = None) -> Graph:
    """Each site depends on its `count` nearest earlier ones; nearest under `metric`, if given."""
    nodes, node_of_site = _filled(visits.sites)
    order, nearest = find_neighbours(nodes, count)
    points = np.column_stack([nodes.xy[order], np.zeros(len(order))])
    group = nodes.group[order]
    if metric is not None:
        nearest = _nearest_earlier(_scaled(points, nodes.spacing, metric), group, nearest.shape[1])
    return Graph(
        points=points,
        group=group,
        parents=np.sort(nearest, axis=1).astype(np.uint32),
        node=np.argsort(order)[node_of_site][visits.site],
        spacing=nodes.spacing,
        on_lattice=nodes.lattice is not None,
    )


def is_panel(visits: Visits) -> bool:
    """Whether a fading field has a node at every site and time."""
    return len(visits.sites) * len(visits.steps) <= FILL_PANEL * len(visits)


def fading_graph(visits: Visits, count: int, metric: Kernel | None, carries: bool) -> Graph:
    """The graph of the part that changes; unless it `carries` over, times are independent."""
    if is_panel(visits):
        return _panel(visits, lasting_graph(visits, count, metric), carries)
    in_space = lasting_graph(visits, 1)
    order = np.lexsort((visits.time, in_space.node))
    place = in_space.node[order]
    points = np.column_stack([in_space.points[place, :2], visits.steps[visits.time[order]]])
    group = in_space.group[place]
    scaled = _scaled(points, in_space.spacing, metric)
    count = min(count, len(order) - 1)
    parents = _nearest_earlier(scaled, group * len(visits.steps) + visits.time[order], count)
    if carries:
        assert metric is not None
        # A step of time as long as 0.1 spacings looks across many times, and 10 across few.
        others = [_nearest_earlier(scaled * [1, 1, step], group, 2 * count) for step in (0.1, 10)]
        pool = np.column_stack([parents, *others])
        chunks = np.array_split(np.arange(len(pool)), math.ceil(len(pool) / CHUNK))
        parents = np.vstack([_most_telling(points, c, pool[c], count, metric) for c in chunks])
    parents = np.sort(parents, axis=1).astype(np.uint32)
    return Graph(points, group, parents, np.argsort(order), in_space.spacing, in_space.on_lattice)


def _panel(visits: Visits, in_space: Graph, carries: bool) -> Graph:
    """`in_space` at every time. The parents are laid out as `stencils` expects."""
    times = len(visits.steps)
    missing = len(in_space) * times
    place, time = np.divmod(np.arange(missing), times)
    neighbours = in_space.parents[place].astype(np.int64)
    parents = np.minimum(neighbours * times + time[:, None], missing)
    if carries:
        now = np.column_stack([parents, np.arange(missing)])
        before = np.where((now < missing) & (time[:, None] > 0), now - 1, missing)
        parents = np.column_stack([parents, before])
    return replace(
        in_space,
        points=np.column_stack([in_space.points[place, :2], visits.steps[time]]),
        group=in_space.group[place],
        parents=parents.astype(np.uint32),
        node=in_space.node * times + visits.time,
        in_space=in_space,
        gaps=np.diff(visits.steps, prepend=-np.inf) if carries else None,
    )


def _most_telling(
    points: np.ndarray, nodes: np.ndarray, pool: np.ndarray, count: int, kernel: Kernel
) -> np.ndarray:
    """Parents from each node's `pool`, each of which most reduces the variance that is left.

    Nearness alone cannot rank visits at different times. This is the greedy conditional selection
    of Huan, Guinness, Katzfuss, Owhadi and Schäfer (2023): a pivoted Cholesky factor of the pool.
    """
    missing = len(points)
    places = points[np.minimum(pool, missing - 1)]
    each = np.arange(len(nodes))

    def correlations(with_places: np.ndarray) -> np.ndarray:
        dx, dy, steps = np.moveaxis(places - with_places[:, None], -1, 0)
        return (pool < missing) * kernel(dx, dy) * kernel.carryover ** np.abs(steps)

    # Of each candidate, given the parents so far: its covariance with the node, and its variance.
    covariance = correlations(points[nodes])
    variance = np.ones(pool.shape)
    factor = np.zeros((len(nodes), count, pool.shape[1]))
    is_open = pool < missing
    parents = np.full((len(nodes), count), missing)
    for k in range(count):
        gain = np.where(is_open, covariance**2 / variance, -1)
        best = gain.astype(np.float32).argmax(axis=1)  # rounding must not break a lattice's ties
        parents[:, k] = np.where(is_open[each, best], pool[each, best], missing)
        is_open &= pool != parents[:, k, None]
        sd = np.sqrt(variance[each, best])[:, None]
        explained = (factor[each, :k, best][:, None] @ factor[:, :k])[:, 0]
        factor[:, k] = (correlations(places[each, best]) - explained) / sd
        factor[:, k] *= is_open
        covariance -= factor[:, k] * covariance[each, best][:, None] / sd
        variance = np.maximum(variance - factor[:, k] ** 2, JITTER)
    return parents


def _scaled(points: np.ndarray, spacing: float, metric: Kernel | None) -> np.ndarray:
    """Points in spacings, turned and stretched so that `metric` is alike in all directions."""
    x, y = ((points[:, :2] - points[0, :2]) / spacing).T
    if metric is not None:
        along, across = metric.turned(x, y)
        stretch = np.sqrt(metric.ranges[0] / metric.ranges[-1])
        x = along / stretch
        y = across * stretch
    return np.column_stack([x, y, points[:, 2]])


def _nearest_earlier(points: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    """For each point, the nearest earlier ones of its group; padded with the number of points."""
    nearest = np.full((len(points), count), len(points))
    by_group = np.argsort(group, kind="stable")
    for members in np.split(by_group, np.flatnonzero(np.diff(group[by_group])) + 1):
        start = 1
        while start < len(members):  # each tree holds at most twice the points that may be used
            stop = min(2 * start + count, len(members))
            tree = KDTree(points[members[:stop]])
            waiting = np.arange(start, stop)
            asked = 2 * count
            while len(waiting):
                near = tree.query(points[members[waiting]] + _TIE_BREAK, min(asked, stop))[1]
                is_earlier = near < waiting[:, None]
                first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
                allowed = np.where(is_earlier, members[near], len(points))
                nearest[members[waiting], : first.shape[1]] = np.take_along_axis(allowed, first, 1)
                waiting = waiting[is_earlier.sum(axis=1) < np.minimum(count, waiting)]
                asked *= 2
            start = stop
    return nearest


def _filled(sites: Sites) -> tuple[Sites, np.ndarray]:
    """The sites with a lattice's holes filled, if they are few; and where each site went."""
    grid = sites.lattice
    groups = len(sites.blocks)
    if grid is None or grid.cells * groups > FILL_LATTICE * len(sites):
        return sites, np.arange(len(sites))
    index = np.tile(np.indices(grid.shape).reshape(2, -1).T, (groups, 1))
    full = Lattice(grid.shape, grid.origin, grid.step, index)
    nodes = Sites(index * grid.step, np.repeat(np.arange(groups), grid.cells), full)
    return nodes, sites.group * grid.cells + grid.flat
