"""Order sites from coarse to fine, and find each one's nearest earlier neighbours."""

import numpy as np
from scipy.spatial import KDTree

from qlbayes.data.sites import Sites
from qlbayes.jit import compiled

_TIE_BREAK = np.array([1.0, 0.381966]) * 1e-4  # ranks equal distances alike everywhere


def find_neighbours(sites: Sites, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order, and each site's earlier neighbours from the nearest on."""
    n, count = len(sites), max(1, min(count, max(b.stop - b.start for b in sites.blocks) - 1))
    order, nearest = np.empty(n, dtype=np.int64), np.empty((n, count), dtype=np.uint32)
    # Small maps, and a few tiles of a huge one, are left to the tree.
    grid, step = sites.lattice, None
    if grid is not None and 1200 < grid.cells < 30 * n / len(sites.blocks):
        step = grid.step[sites.oriented_axes] / sites.spacing
    for block in sites.blocks:
        xy = sites.oriented(block)
        own = np.lexsort(xy.T)
        own = own[_coarse_to_fine(xy[own])]
        order[block] = block.start + own
        found = _earlier_neighbours(xy[own], count, step)
        nearest[block] = np.where(found < 0, n, block.start + found)
    return order, nearest


def _coarse_to_fine(xy: np.ndarray) -> np.ndarray:
    """An order in which every prefix covers the area evenly: one site a cell, as cells halve."""
    rest, taken = np.arange(len(xy)), [np.empty(0, dtype=np.int64)]
    size = 2.0 ** np.ceil(np.log2(xy.max() + 1))
    for _ in range(28):
        cell = np.floor(xy / size + 0.5)
        key = cell[:, 0] * (cell[:, 1].max() + 1) + cell[:, 1]
        free = rest[~np.isin(key[rest], key[np.concatenate(taken)])]
        off_centre = ((xy[free] / size - cell[free]) ** 2).sum(axis=1)
        free = free[np.lexsort((off_centre, key[free]))]
        chosen = free[np.unique(key[free], return_index=True)[1]]
        # Cell centres go before edge midpoints, which is the maximin order on a lattice.
        parity = cell[chosen] % 2
        taken.append(chosen[np.lexsort((parity[:, 0], -parity.sum(axis=1)))])
        rest, size = np.setdiff1d(rest, chosen, assume_unique=True), size / 2
        if not len(rest):
            break
    return np.concatenate([*taken, rest])


def _earlier_neighbours(xy: np.ndarray, count: int, step: np.ndarray | None) -> np.ndarray:
    """For each point, its nearest earlier ones; -1 where there are too few."""
    found = np.full((len(xy), count), -1) if step is None else _on_lattice(xy, count, step)
    start = 1
    while start < len(xy):
        stop = min(len(xy), max(int(1.4 * start), 2 * count + 2))
        todo, k = start + np.flatnonzero(found[start:stop, -1] < 0), int(1.6 * count)
        tree = KDTree(xy[: stop if len(todo) else 1])
        while len(todo):
            k = min(max(k, 2), stop)
            near = tree.query(xy[todo] + _TIE_BREAK, k)[1]
            earlier = near < todo[:, None]
            first = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
            picks = np.take_along_axis(np.where(earlier, near, -1), first, axis=1)
            found[todo, : picks.shape[1]] = picks
            todo, k = todo[earlier.sum(axis=1) < np.minimum(count, todo)], 2 * k
        start = stop
    return found


def _on_lattice(xy: np.ndarray, count: int, step: np.ndarray) -> np.ndarray:
    """`_earlier_neighbours` by looking round each cell, for those that have enough close by."""
    cell, radius = np.rint(xy / step).astype(np.int64), np.sqrt(6 * count * step.prod())
    reach = np.minimum(radius // step, cell.max(axis=0)).astype(np.int64)
    offsets = np.indices(2 * reach + 1).reshape(2, -1).T - reach
    distance = np.hypot(*(offsets * step - _TIE_BREAK).T)
    offsets = offsets[np.argsort(distance)[: np.count_nonzero(distance < 0.999 * radius)]]
    rank = np.full(cell.max(axis=0) + 2 * reach + 1, len(xy), dtype=np.uint32)
    rank[*(cell + reach).T] = np.arange(len(xy))
    strides, found = np.array([rank.shape[1], 1]), np.full((len(xy), count), -1)
    _look_round(rank.ravel(), (cell + reach) @ strides, offsets @ strides, found)
    return found


@compiled()
def _look_round(rank: np.ndarray, cell: np.ndarray, offsets: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(cell)):
        count = 0
        for offset in offsets:
            other = rank[cell[i] + offset]
            if other < i:
                found[i, count] = other
                count += 1
                if count == found.shape[1]:
                    break
