"""Simple kriging of noisy values at the sites."""

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from qlbayes.data.sites import Sites
from qlbayes.spatial.correlation import Correlation, kernel_matrix

ALL_SITES = 1_500  # up to this many in a group, all are used
NEAREST = 48  # beyond it, this many of the nearest


def krige(
    sites: Sites,
    model: Correlation,
    noise: np.ndarray,
    values: np.ndarray,
    xy: np.ndarray,
    group: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Predict the spatial part of each column of `values` at `xy`, with the variance left.

    The spatial part has variance ``1 - model.nugget``. Group -1 has no sites.
    """
    assert model.nugget is not None
    signal, noise = 1 - model.nugget, noise + 1e-9
    mean, left = np.zeros((len(xy), values.shape[1])), np.full(len(xy), signal)
    for k, block in enumerate(sites.blocks):
        wanted, known = np.flatnonzero(group == k), sites.xy[block]
        if not len(wanted):
            continue
        if everything := len(known) <= ALL_SITES:
            matrix = signal * kernel_matrix(model, known, known) + np.diag(noise[block])
            factor = linalg.cho_factor(matrix)
        else:
            tree = KDTree(known)
        for part in np.split(wanted, range(500, len(wanted), 500)):
            if everything:
                cross = signal * kernel_matrix(model, xy[part], known)
                weights = linalg.cho_solve(factor, cross.T).T
                mean[part] = weights @ values[block]
            else:
                near = block.start + tree.query(xy[part], NEAREST)[1]
                matrix = signal * kernel_matrix(model, sites.xy[near], sites.xy[near])
                matrix += noise[near][:, None] * np.eye(NEAREST)
                cross = signal * kernel_matrix(model, xy[part, None], sites.xy[near])[:, 0]
                weights = np.linalg.solve(matrix, cross[..., None])[..., 0]
                mean[part] = np.einsum("ij,ijk->ik", weights, values[near])
            left[part] -= np.sum(weights * cross, axis=1)
    return mean, np.maximum(left, 0)
