"""Samples of sites that are spread evenly over a map, with no random numbers."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from qlbayes.data.sites import Sites

# Multiples of these, modulo 1, fill an interval most evenly along two axes and over the groups:
# the inverse powers of the plastic number, and the inverse of the golden ratio (Roberts 2018).
_STRIDES = np.array([0.7548776662, 0.5698402910, 0.6180339887])
WIDEST_TILE = 12  # in the sites' spacing
LEAST_TILES = 12  # so that a small sample still has many long lags


def even_ranks(cells: np.ndarray, group: np.ndarray) -> np.ndarray:
    """A number for each cell, such that those below any value are spread evenly."""
    return np.column_stack([cells, group]) @ _STRIDES % 1


def even_tiles(sites: Sites, count: int) -> np.ndarray:
    """A mask of about `count` sites in small tiles, which hold both short and long lags."""
    if sites.graph is not None:  # the areas that are fewest steps from some centres
        centres = sites.area[(np.arange(LEAST_TILES) * _STRIDES[2] % 1 * len(sites)).astype(int)]
        steps = dijkstra(sites.graph.adjacency, indices=centres, min_only=True)[sites.area]
        return np.isin(np.arange(len(sites)), np.lexsort((sites.area, steps))[:count])
    side = np.clip(np.floor(np.sqrt(count / LEAST_TILES)), 1, WIDEST_TILE)
    if sites.lattice is None:
        side *= 2  # at random sites the nearest neighbour is half as far as on a lattice
    tile = np.floor(sites.oriented() / side + 0.01)  # the 0.01 keeps rounding off the borders
    ranks = even_ranks(tile, sites.group)
    chosen = ranks <= np.partition(ranks, count)[count]
    if np.count_nonzero(chosen) > 1.3 * count:  # a dense cluster filled one tile
        chosen[np.argsort(ranks, kind="stable")[count:]] = False
    return chosen
