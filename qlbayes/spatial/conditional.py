"""Joint draws of a field at new points, given its values at the visits.

The first points are drawn together, by a dense Cholesky factor. Each later one is drawn given its
nearest visits and earlier points, which is sequential Gaussian simulation (Deutsch and Journel
1998). In a random order that keeps the correlation at long distances too (Guinness 2018).
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from qlbayes.data.visits import Visits
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.kriging import ALL_SITES, JITTER, Points

DENSE_POINTS = 1_000  # new points in a group that are drawn exactly
NEIGHBOURS = 30  # for errors under 0.03 in a correlation; over time it takes twice as many

# From the known values to the new ones. Both are (point, draw).
Simulator = Callable[[np.ndarray, np.random.Generator], np.ndarray]
_Transform = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the same, given standard normals


def conditional_simulator(
    visits: Visits, kernel: Kernel, nugget: float, points: Points
) -> Simulator:
    """For a field of variance 1, of which the share `nugget` is noise of each visit and point."""
    known = np.column_stack([visits.sites.xy[visits.site], visits.steps[visits.time]])
    wanted = np.column_stack([points.xy, points.steps])
    shuffled = np.random.default_rng(0).permutation(len(wanted))
    groups = []
    for group in np.unique(points.group):
        block = visits.blocks[group] if group >= 0 else slice(0, 0)
        here = shuffled[points.group[shuffled] == group]
        groups.append((block, here, _in_one_group(known[block], wanted[here], kernel, nugget)))

    def simulate(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = values.shape[1]
        result = np.empty((len(wanted), draws))
        for block, here, in_group in groups:
            result[here] = in_group(values[block], rng.normal(size=(len(here), draws)))
        return result

    return simulate


def _in_one_group(
    known: np.ndarray, wanted: np.ndarray, kernel: Kernel, nugget: float
) -> _Transform:
    if len(known) > ALL_SITES:
        return _sequential(known, wanted, kernel, nugget)
    first, rest = wanted[:DENSE_POINTS], wanted[DENSE_POINTS:]
    draw_first = _dense(known, first, kernel, nugget)
    if not len(rest):
        return draw_first
    draw_rest = _sequential(np.vstack([known, first]), rest, kernel, nugget)

    def simulate(values: np.ndarray, normals: np.ndarray) -> np.ndarray:
        at_first = draw_first(values, normals[:DENSE_POINTS])
        at_rest = draw_rest(np.vstack([values, at_first]), normals[DENSE_POINTS:])
        return np.vstack([at_first, at_rest])

    return simulate


def _dense(known: np.ndarray, wanted: np.ndarray, kernel: Kernel, nugget: float) -> _Transform:
    """All values are L z, for the Cholesky factor L. The known ones fix the first part of z."""
    places = np.vstack([known, wanted])
    covariance = (1 - nugget) * kernel.matrix(places, places)
    if kernel.lasting < 1:
        covariance *= kernel.over_time(places[:, None, 2] - places[:, 2])
    np.fill_diagonal(covariance, 1 + JITTER)
    L = linalg.cholesky(covariance, lower=True, overwrite_a=True)
    count = len(known)

    def simulate(values: np.ndarray, normals: np.ndarray) -> np.ndarray:
        whitened = linalg.solve_triangular(L[:count, :count], values, lower=True)
        return L[count:] @ np.vstack([whitened, normals])

    return simulate


def _sequential(known: np.ndarray, wanted: np.ndarray, kernel: Kernel, nugget: float) -> _Transform:
    from qlbayes.spatial.vecchia.factors import sweep  # these import Numba, which is slow
    from qlbayes.spatial.vecchia.nearby import Nearby, in_ranges
    from qlbayes.spatial.vecchia.ordering import nearest_earlier

    places, count = np.vstack([known, wanted]), len(known)
    scaled = in_ranges(places, kernel)
    scaled = scaled * len(places) / np.ptp(scaled, axis=0).max()  # so a spacing is 1 or more
    neighbours = NEIGHBOURS if kernel.lasting == 1 else 2 * NEIGHBOURS
    near = nearest_earlier(scaled, np.zeros(len(places)), neighbours)[count:].astype(np.int32)
    nearby = Nearby(places, np.full(len(places), nugget + JITTER), kernel, 1 - nugget)
    weights, variance = nearby.regress(wanted, near)
    sd = np.sqrt(variance + nugget)[:, None]

    is_known = near < count
    where = np.nonzero(is_known)[0], near[is_known]
    from_known = sparse.csr_array((weights[is_known], where), (len(wanted), count))
    among_new = np.where(is_known, len(wanted), near - count).astype(np.uint32)  # padded
    weights[is_known] = 0
    return lambda values, normals: sweep(
        among_new, weights, from_known @ values + sd * normals, inverse=True
    )
