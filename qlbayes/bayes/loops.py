"""Compiled inner loops of the log density. ``f_back`` is the reverse-mode derivative of ``f``.

They avoid slice assignment and NumPy's helpers, which take seconds to compile.
"""

import numpy as np
from numba import njit

STEP = 0.5  # between the nodes of a table, in log range

_compile = njit(
    cache=True, fastmath={"reassoc", "contract", "arcp"}, error_model="numpy", nogil=True
)


@_compile
def affine(vector: np.ndarray, base: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``base + vector @ matrix``. PyTensor's own product is slow to compile."""
    result = np.zeros(len(base))
    for i in range(len(base)):
        result[i] = base[i]
    for k in range(len(matrix)):
        row, weight = matrix[k], vector[k]
        for i in range(len(base)):
            result[i] += weight * row[i]
    return result


@_compile
def affine_back(gradient: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    result = np.zeros(len(matrix))
    for k in range(len(matrix)):
        row, total = matrix[k], 0.0
        for i in range(len(row)):
            total += gradient[i] * row[i]
        result[k] = total
    return result


@_compile
def likelihood(
    beta: np.ndarray,
    field: np.ndarray,
    columns: np.ndarray,
    offset: np.ndarray,
    site: np.ndarray,
    y: np.ndarray,
    trials: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The binomial log likelihood less its constant, and its gradients in `beta` and `field`."""
    work, d_field = affine(beta, offset, columns), np.zeros(len(field))
    total, product = 0.0, 1.0
    for i in range(len(y)):
        eta = work[i] + field[site[i]]
        capped = min(eta, 100.0)  # from there on, log(1 + odds) is eta to the last bit
        odds = np.exp(capped)
        total += y[i] * eta - trials[i] * (eta - capped)
        if trials[i] == 1:
            product *= 1 + odds
        else:
            total -= trials[i] * np.log1p(odds)
        if product > 1e200:  # one logarithm serves many rows
            total, product = total - np.log(product), 1.0
        work[i] = y[i] - trials[i] * odds / (1 + odds)
        d_field[site[i]] += work[i]
    logp = np.zeros(1)
    logp[0] = total - np.log(product)
    return logp, affine_back(work, columns), d_field


@_compile
def _around(ranges: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """For each table row around `ranges`: its number, its weight, and the weight's slopes.

    The weights are products of uniform cubic B-splines. `grid` has each range's first node
    and its number of nodes; past the ends, the end value is used.
    """
    found = np.zeros((1 << 2 * len(grid), 2 + len(grid)))
    for k in range(len(found)):
        for column in range(1, found.shape[1]):
            found[k, column] = 1.0
        for axis in range(len(grid)):
            last, j = grid[axis, 1] - 1, (k >> 2 * axis) & 3
            position = (np.log(ranges[axis]) - grid[axis, 0]) / STEP
            rate = 1 / (STEP * ranges[axis]) if 0 < position < last else 0.0
            position = min(position, last) if position > 0 else 0.0  # also for NaN
            cell = min(np.floor(position), last - 1)
            t = position - cell + 1 - j  # from the spline's centre
            outer, inner = 2 - abs(t), max(1 - abs(t), 0.0)
            weight = (outer * outer * outer - 4 * inner * inner * inner) / 6
            slope = (2 * inner * inner - outer * outer / 2) * (rate if t > 0 else -rate)
            found[k, 0] = found[k, 0] * (last + 3) + cell + j
            for column in range(1, found.shape[1]):
                found[k, column] *= slope if column == 2 + axis else weight
    return found


@_compile
def blend(ranges: np.ndarray, grid: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The spline whose coefficients are the rows of `table`, at `ranges`."""
    around, result = _around(ranges, grid), np.zeros(table.shape[1])
    for k in range(len(around)):
        row, weight = table[int(around[k, 0])], around[k, 1]
        for i in range(len(row)):
            result[i] += weight * row[i]
    return result


@_compile
def blend_back(
    gradient: np.ndarray, ranges: np.ndarray, grid: np.ndarray, table: np.ndarray
) -> np.ndarray:
    around, result = _around(ranges, grid), np.zeros(len(ranges))
    for k in range(len(around)):
        row, total = table[int(around[k, 0])], 0.0
        for i in range(len(row)):
            total += gradient[i] * row[i]
        for axis in range(len(grid)):
            result[axis] += total * around[k, 2 + axis]
    return result


@_compile
def descend(
    z: np.ndarray,
    stencils: np.ndarray,
    scale: np.ndarray,
    own: np.ndarray,
    pull: np.ndarray,
    stencil: np.ndarray,
    parents: np.ndarray,
    cross: np.ndarray,
    position: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Build the field from coarse to fine, each node from its approximate posterior.

    Each stencil is its weights, then the log SD of its innovation in a field of SD 1. Returns
    the field at `position`, the log prior density of `z`, and what `descend_back` needs.
    """
    n, m = parents.shape
    sds = np.zeros(len(stencils) // (m + 1))
    for s in range(len(sds)):
        sds[s] = scale[0] * np.exp(stencils[s * (m + 1) + m])
    field, kept, logp = np.zeros(n + 1), np.empty((n, 5)), np.zeros(1)
    squares, product = 0.0, 1.0
    for i in range(n):
        mean, drag, row, sd = 0.0, 0.0, np.uint64(stencil[i] * (m + 1)), sds[stencil[i]]
        for j in range(m):
            value = field[parents[i, j]]
            mean += stencils[row + np.uint64(j)] * value
            drag += cross[i, j] * value
        shrink = 1 / (1 + sd * sd * own[i])
        residual = pull[i] - drag - own[i] * mean
        root = np.sqrt(shrink)
        innovation = shrink * sd * residual + root * z[i]  # standard normal under the prior
        field[i] = mean + sd * innovation
        kept[i, 0], kept[i, 1], kept[i, 2] = mean, residual, innovation
        kept[i, 3], kept[i, 4] = root, sd
        squares, product = squares + innovation * innovation, product * root
        if product < 1e-100:  # one logarithm serves many nodes
            logp[0], product = logp[0] + np.log(product), 1.0
    logp[0] += np.log(product) - (squares + n * np.log(2 * np.pi)) / 2
    at_sites = np.zeros(len(position))
    for i in range(len(position)):
        at_sites[i] = field[position[i]]
    return at_sites, logp, field, kept


@_compile
def descend_back(
    z: np.ndarray,
    stencils: np.ndarray,
    scale: np.ndarray,
    own: np.ndarray,
    stencil: np.ndarray,
    parents: np.ndarray,
    cross: np.ndarray,
    position: np.ndarray,
    field: np.ndarray,
    kept: np.ndarray,
    d_sites: np.ndarray,
    d_logp: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    n, m = parents.shape
    total, d_stencils, d_scale = np.zeros(n + 1), np.zeros(len(stencils)), np.zeros(1)
    for i in range(len(position)):
        total[position[i]] = d_sites[i]
    d_z, d_own, d_pull, d_log_scale = np.zeros(n), np.zeros(n), np.zeros(n), 0.0
    for i in range(n - 1, -1, -1):
        mean, residual, innovation = kept[i, 0], kept[i, 1], kept[i, 2]
        root, sd = kept[i, 3], kept[i, 4]
        shrink, d_e = root * root, total[i] * sd - d_logp[0] * innovation
        d_log_shrink = d_e * (innovation - root * z[i] / 2) + d_logp[0] / 2
        d_z[i], d_pull[i] = d_e * root, d_e * shrink * sd
        d_own[i] = -d_pull[i] * mean - d_log_shrink * shrink * sd * sd
        d_sd = total[i] * innovation + shrink * (d_e * residual - 2 * d_log_shrink * sd * own[i])
        d_mean, d_drag = total[i] - own[i] * d_pull[i], -d_pull[i]
        row = np.uint64(stencil[i] * (m + 1))  # unsigned indices need no check for wrapping
        d_stencils[row + np.uint64(m)] += d_sd * sd
        d_log_scale += d_sd * sd
        for j in range(m):
            p, k = parents[i, j], row + np.uint64(j)
            d_stencils[k] += d_mean * field[p]
            total[p] += d_mean * stencils[k] + d_drag * cross[i, j]
    d_scale[0] = d_log_scale / scale[0]
    return d_z, d_stencils, d_scale, d_own, d_pull
