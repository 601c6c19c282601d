"""Order sites from coarse to fine, and find each one's nearest earlier neighbours."""

import numpy as np
from scipy.spatial import KDTree

from qlbayes.data.sites import Sites
from qlbayes.jit import compiled

# A shift, in spacings, that ranks equal distances alike everywhere. Its slope is irrational (the
# golden section), so no two cells of a lattice tie again.
TIE_BREAK = np.array([1.0, 0.381966]) * 1e-4
TIE_BREAK_IN_TIME = 0.146e-4
MOST_CELLS_A_SITE = 30  # on an emptier lattice, such as tiles of a huge map, a tree is quicker
MOST_HALVINGS = 28  # of a cell; further on, the cells' keys would not be exact in floating point
CELLS_A_NEIGHBOUR = 6 * np.pi  # looked at: enough for all but the coarsest sites, and for corners
PREFIX_GROWTH = 1.4  # a tree holds the first sites, so most that it finds are earlier ones,
SURPLUS = 1.6  # and it is asked for this many times the neighbours that are wanted
NONE = -1  # in place of a neighbour


def find_neighbours(sites: Sites, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order, and each site's earlier neighbours from the nearest on.

    Neighbours are positions in the order. Where there are too few, the rest are ``len(sites)``.
    """
    n = len(sites)
    largest_group = max(block.stop - block.start for block in sites.blocks)
    count = max(1, min(count, largest_group - 1))
    grid = sites.lattice
    step = None
    if grid is not None and grid.cells < MOST_CELLS_A_SITE * n / len(sites.blocks):
        step = grid.step[sites.oriented_axes] / sites.spacing

    order = order_sites(sites)
    nearest = np.empty((n, count), dtype=np.uint32)
    for block in sites.blocks:
        xy = sites.oriented(block)[order[block] - block.start]
        earlier = _earlier_neighbours(xy, count, step)
        nearest[block] = np.where(earlier == NONE, n, block.start + earlier)
    return order, nearest


def order_sites(sites: Sites) -> np.ndarray:
    """Group by group, and within each from coarse to fine."""
    order = np.empty(len(sites), dtype=np.int64)
    for block in sites.blocks:
        xy = sites.oriented(block)
        by_position = np.lexsort(xy.T)
        order[block] = block.start + by_position[_coarse_to_fine(xy[by_position])]
    return order


def nearest_earlier(points: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    """As `find_neighbours`, for points that are in order. A third coordinate is time."""
    nearest = np.empty((len(points), count), dtype=np.uint32)
    by_group = np.argsort(group, kind="stable")
    for members in np.split(by_group, np.flatnonzero(np.diff(group[by_group])) + 1):
        earlier = _earlier_neighbours(points[members], count, None)
        nearest[members] = np.where(earlier == NONE, len(points), members[earlier])
    return nearest


def _coarse_to_fine(xy: np.ndarray) -> np.ndarray:
    """An order in which every prefix covers the area evenly: one site a cell, as cells halve."""
    rest = np.arange(len(xy))
    taken = [np.empty(0, dtype=np.int64)]
    side = 2.0 ** np.ceil(np.log2(xy.max() + 1))
    for _ in range(MOST_HALVINGS):
        cell = np.floor(xy / side + 0.5)
        key = cell[:, 0] * (cell[:, 1].max() + 1) + cell[:, 1]
        candidates = rest[~np.isin(key[rest], key[np.concatenate(taken)])]
        off_centre = ((xy[candidates] / side - cell[candidates]) ** 2).sum(axis=1)
        candidates = candidates[np.lexsort((off_centre, key[candidates]))]
        chosen = candidates[np.unique(key[candidates], return_index=True)[1]]
        # Cell centres go before edge midpoints, which is the maximin order on a lattice.
        parity = cell[chosen] % 2
        taken.append(chosen[np.lexsort((parity[:, 0], -parity.sum(axis=1)))])
        rest = np.setdiff1d(rest, chosen, assume_unique=True)
        side /= 2
        if not len(rest):
            break
    return np.concatenate([*taken, rest])


def _earlier_neighbours(xy: np.ndarray, count: int, step: np.ndarray | None) -> np.ndarray:
    """For each point, its nearest earlier ones. `step` is that of their lattice, to use it."""
    nearest = np.full((len(xy), count), NONE) if step is None else _on_lattice(xy, count, step)
    shift = np.append(TIE_BREAK, TIE_BREAK_IN_TIME)[: xy.shape[1]]
    start = 1
    while start < len(xy):
        stop = min(len(xy), max(int(PREFIX_GROWTH * start), 2 * count + 2))
        lacking = start + np.flatnonzero(nearest[start:stop, -1] == NONE)
        tree = KDTree(xy[: stop if len(lacking) else 1])
        asked = int(SURPLUS * count)
        while len(lacking):
            asked = min(max(asked, 2), stop)
            near = tree.query(xy[lacking] + shift, asked)[1]
            is_earlier = near < lacking[:, None]
            first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
            picks = np.take_along_axis(np.where(is_earlier, near, NONE), first, axis=1)
            nearest[lacking, : picks.shape[1]] = picks
            lacking = lacking[is_earlier.sum(axis=1) < np.minimum(count, lacking)]
            asked *= 2
        start = stop
    return nearest


def _on_lattice(xy: np.ndarray, count: int, step: np.ndarray) -> np.ndarray:
    """`_earlier_neighbours` by looking round each cell, for those that have enough close by."""
    cell = np.rint(xy / step).astype(np.int64)
    radius = np.sqrt(CELLS_A_NEIGHBOUR * count * step.prod() / np.pi)
    reach = np.minimum(radius // step, cell.max(axis=0)).astype(np.int64)
    offsets = np.indices(2 * reach + 1).reshape(2, -1).T - reach
    distance = np.hypot(*(offsets * step - TIE_BREAK).T)
    inside = np.count_nonzero(distance < radius - 2 * TIE_BREAK.sum())
    offsets = offsets[np.argsort(distance)[:inside]]

    position = np.arange(len(xy))
    occupant = np.full(cell.max(axis=0) + 2 * reach + 1, len(xy), dtype=np.uint32)
    occupant[*(cell + reach).T] = position
    strides = np.array([occupant.shape[1], 1])
    cells = (cell + reach) @ strides
    return look_round(occupant.ravel(), cells, offsets @ strides, position, count)


@compiled()
def look_round(
    occupant: np.ndarray, cells: np.ndarray, offsets: np.ndarray, below: np.ndarray, count: int
) -> np.ndarray:
    """The first `count` occupants, at `offsets` from each of the `cells`, under its `below`."""
    nearest = np.empty((len(cells), count), np.int64)
    for i in range(len(cells)):
        have = 0
        for offset in offsets:
            other = occupant[cells[i] + offset]
            if other < below[i]:
                nearest[i, have] = other
                have += 1
                if have == count:
                    break
        for rest in range(have, count):
            nearest[i, rest] = NONE
    return nearest
