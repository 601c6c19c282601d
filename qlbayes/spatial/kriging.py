"""Simple kriging of noisy values at the visits."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from qlbayes.data.visits import Visits
from qlbayes.spatial.kernel import Kernel

ALL_SITES = 1_500  # up to this many visits in a group, all are used
NEAREST = 48  # beyond it, this many of the nearest
CHUNK = 500  # targets at a time, which bounds the memory
JITTER = 1e-9  # keeps the matrix invertible where there is no noise


class Points(NamedTuple):
    """Where and when to predict. Group -1 has no sites."""

    xy: np.ndarray
    group: np.ndarray
    steps: np.ndarray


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

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = signal * kernel.matrix(a, b)
        if visits.repeated:
            result *= kernel.over_time(a[..., :, None, 2] - b[..., None, :, 2])
        return result

    for group, block in enumerate(visits.blocks):
        here = np.flatnonzero(points.group == group)
        if not len(here):
            continue
        chunks = np.split(here, range(CHUNK, len(here), CHUNK))
        if block.stop - block.start <= ALL_SITES:
            factor = linalg.cho_factor(
                covariance(known[block], known[block]) + np.diag(noise[block])
            )
            for chunk in chunks:
                cross = covariance(wanted[chunk], known[block])
                weights = linalg.cho_solve(factor, cross.T).T
                mean[chunk] = weights @ values[block]
                variance[chunk] -= np.sum(weights * cross, axis=1)
            continue
        tree = KDTree(_in_ranges(known[block], kernel))
        for chunk in chunks:
            near = block.start + tree.query(_in_ranges(wanted[chunk], kernel), NEAREST)[1]
            matrix = covariance(known[near], known[near]) + noise[near][:, None] * np.eye(NEAREST)
            cross = covariance(wanted[chunk, None], known[near])[:, 0]
            weights = np.linalg.solve(matrix, cross[..., None])[..., 0]
            mean[chunk] = np.einsum("ij,ijk->ik", weights, values[near])
            variance[chunk] -= np.sum(weights * cross, axis=1)
    return Kriged(mean, np.maximum(variance, 0))


def _in_ranges(points: np.ndarray, kernel: Kernel) -> np.ndarray:
    """Coordinates in which the nearest visits are about the most correlated."""
    if kernel.isotropic and kernel.lasting == 1:
        return points[:, :2]
    along, across = kernel.turned(points[:, 0], points[:, 1])
    # One step of time counts as the distance at which an exponential field fades as much.
    step = -np.log(max(float(kernel.over_time(np.array(1.0))), JITTER))
    return np.column_stack(
        [along / kernel.ranges[0], across / kernel.ranges[-1], points[:, 2] * step]
    )
