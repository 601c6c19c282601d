"""Compiled inner loops of the field, each with its reverse-mode derivative."""

import numpy as np
from numba import njit

_compile = njit(
    cache=True, fastmath={"reassoc", "contract", "arcp"}, error_model="numpy", nogil=True
)


@_compile
def blend(mix: np.ndarray, nodes: np.ndarray, table: np.ndarray) -> np.ndarray:
    """``mix @ table[nodes]``, without the copy."""
    result = np.zeros(table.shape[1])
    for k in range(len(nodes)):
        row, weight = table[nodes[k]], mix[k]
        for i in range(len(row)):
            result[i] += weight * row[i]
    return result


@_compile
def blend_back(gradient: np.ndarray, nodes: np.ndarray, table: np.ndarray) -> np.ndarray:
    result = np.zeros(len(nodes))
    for k in range(len(nodes)):
        row, total = table[nodes[k]], 0.0
        for i in range(len(row)):
            total += gradient[i] * row[i]
        result[k] = total
    return result


@_compile
def descend(
    z: np.ndarray,
    weights: np.ndarray,
    sd: np.ndarray,
    own: np.ndarray,
    pull: np.ndarray,
    stencil: np.ndarray,
    parents: np.ndarray,
    cross: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Build the field from coarse to fine, each site from its approximate posterior.

    Returns the field, the log density of `z` under the prior, and what `descend_back` needs.
    """
    n, m = parents.shape
    field, kept = np.zeros(n + 1), np.empty((n, 4))
    squares, logs, product = 0.0, 0.0, 1.0
    for i in range(n):
        mean, drag, row = 0.0, 0.0, np.uint64(stencil[i] * m)
        for j in range(m):
            value = field[parents[i, j]]
            mean += weights[row + np.uint64(j)] * value
            drag += cross[i, j] * value
        shrink = 1 / (1 + sd[i] ** 2 * own[i])
        residual = pull[i] - drag - own[i] * mean
        root = np.sqrt(shrink)
        innovation = shrink * sd[i] * residual + root * z[i]  # standard normal under the prior
        field[i] = mean + sd[i] * innovation
        kept[i, 0], kept[i, 1], kept[i, 2], kept[i, 3] = mean, residual, innovation, root
        squares, product = squares + innovation**2, product * root
        if product < 1e-100:  # one logarithm serves many sites
            logs, product = logs + np.log(product), 1.0
    logp = logs + np.log(product) - (squares + n * np.log(2 * np.pi)) / 2
    return field[:n], np.array([logp]), kept


@_compile
def descend_back(
    z: np.ndarray,
    weights: np.ndarray,
    sd: np.ndarray,
    own: np.ndarray,
    pull: np.ndarray,
    stencil: np.ndarray,
    parents: np.ndarray,
    cross: np.ndarray,
    field: np.ndarray,
    logp: np.ndarray,
    kept: np.ndarray,
    d_field: np.ndarray,
    d_logp: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    n, m = parents.shape
    padded, total = np.zeros(n + 1), np.zeros(n + 1)
    for i in range(n):
        padded[i], total[i] = field[i], d_field[i]
    d_z, d_sd, d_own, d_pull = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    d_weights = np.zeros(len(weights))
    for i in range(n - 1, -1, -1):
        mean, residual, innovation, root = kept[i, 0], kept[i, 1], kept[i, 2], kept[i, 3]
        shrink, d_e = root**2, total[i] * sd[i] - d_logp[0] * innovation
        d_log_shrink = d_e * (innovation - root * z[i] / 2) + d_logp[0] / 2
        d_z[i], d_pull[i] = d_e * root, d_e * shrink * sd[i]
        d_own[i] = -d_pull[i] * mean - d_log_shrink * shrink * sd[i] ** 2
        d_sd[i] = total[i] * innovation + shrink * (
            d_e * residual - 2 * d_log_shrink * sd[i] * own[i]
        )
        d_mean, d_drag = total[i] - own[i] * d_pull[i], -d_pull[i]
        row = np.uint64(stencil[i] * m)  # unsigned indices need no check for wrapping
        for j in range(m):
            p, k = parents[i, j], row + np.uint64(j)
            d_weights[k] += d_mean * padded[p]
            total[p] += d_mean * weights[k] + d_drag * cross[i, j]
    return d_z, d_weights, d_sd, d_own, d_pull
