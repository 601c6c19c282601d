"""Simple kriging of noisy values at the visits."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from qlbayes.data.visits import Visits
from qlbayes.spatial.kernel import Kernel

ALL_SITES = 1_500  # up to this many visits in a group, all are used; beyond it, the nearest
CHUNK = 500  # targets at a time, which bounds the memory
JITTER = 1e-9  # keeps the matrix invertible where there is no noise


class Points(NamedTuple):
    """Where and when to predict. A negative group has no sites."""

    xy: np.ndarray
    group: np.ndarray
    steps: np.ndarray
    area: np.ndarray | None = None  # on a graph, the position in it

    def take(self, rows: np.ndarray | slice) -> "Points":
        area = None if self.area is None else self.area[rows]
        return Points(self.xy[rows], self.group[rows], self.steps[rows], area)


class Kriged(NamedTuple):
    mean: np.ndarray  # (point, column)
    variance: np.ndarray  # what is left of the field's


def krige(
    visits: Visits,
    kernel: Kernel,
    signal: float,
    noise: np.ndarray,
    values: np.ndarray,
    points: Points,
) -> Kriged:
    """Predict a field of variance `signal` from each column of `values`, the field plus noise.

    With c the covariances of a point with the visits, and C theirs with each other, the mean
    is ``c' inv(C) values`` and the variance ``signal - c' inv(C) c``.
    """
    mean = np.zeros((len(points.xy), values.shape[1]))
    variance = np.full(len(points.xy), float(signal))
    known = np.column_stack([visits.sites.xy[visits.site], visits.steps[visits.time]])
    wanted = np.column_stack([points.xy, points.steps])
    noise = noise + JITTER
    if not visits.repeated:
        kernel = kernel.in_space

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = signal * kernel.matrix(a, b)
        if visits.repeated:
            result *= kernel.over_time(a[..., :, None, 2] - b[..., None, :, 2])
        return result

    for group, block in enumerate(visits.blocks):
        here = np.flatnonzero(points.group == group)
        if not len(here):
            continue
        if block.stop - block.start <= ALL_SITES:
            matrix = covariance(known[block], known[block]) + np.diag(noise[block])
            factor = linalg.cho_factor(matrix)
            for chunk in np.split(here, range(CHUNK, len(here), CHUNK)):
                cross = covariance(wanted[chunk], known[block])
                weights = linalg.cho_solve(factor, cross.T).T
                mean[chunk] = weights @ values[block]
                variance[chunk] -= np.sum(weights * cross, axis=1)
            continue
        from qlbayes.spatial.vecchia.nearby import Nearby  # imports Numba, which is slow

        nearby = Nearby(known[block], noise[block], kernel, signal)
        sites = None if visits.repeated else visits.sites.take(block)
        for batch in nearby.weigh(wanted[here], sites):
            neighbours = values[block].take(batch.near, axis=0)
            mean[here[batch.points]] = (batch.weights[:, None] @ neighbours)[:, 0]
            variance[here[batch.points]] = np.minimum(batch.variance, signal)
    return Kriged(mean, np.maximum(variance, 0))
