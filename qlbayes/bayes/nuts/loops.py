"""Compiled passes over a layer's nodes. ``f_back`` is the reverse-mode derivative of ``f``.

``d_x`` is the derivative of the log density in ``x``. Row i of `parents` lists earlier nodes,
padded with the index one past the last; so the arrays that it indexes end in a spare zero.

Compiled loops avoid slice assignment and NumPy's helpers, which take seconds to compile.
"""

import numpy as np

from qlbayes.jit import compiled

# Sums may be reordered, but NaN and infinity keep their meaning. Chains are threads, hence nogil.
loop = compiled(fastmath={"reassoc", "contract", "arcp"}, error_model="numpy", nogil=True)


@loop
def affine(base: np.ndarray, vector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``base + vector @ matrix``."""
    result = np.empty(len(base))
    for i in range(len(base)):
        result[i] = base[i]
    for k in range(len(matrix)):
        row = matrix[k]
        weight = vector[k]
        for i in range(len(base)):
            result[i] += weight * row[i]
    return result


@loop
def affine_back(d_result: np.ndarray, matrix: np.ndarray, d_vector: np.ndarray) -> None:
    """Adds ``matrix @ d_result`` to `d_vector`."""
    for k in range(len(matrix)):
        row = matrix[k]
        total = 0.0
        for i in range(len(row)):
            total += d_result[i] * row[i]
        d_vector[k] += total


@loop
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@loop
def widen(z: np.ndarray, factor: float) -> np.ndarray:
    """`z` with its mean multiplied by `factor`, which is also the Jacobian."""
    shift = (factor - 1) * z.sum() / len(z)
    result = np.empty(len(z))
    for i in range(len(z)):
        result[i] = z[i] + shift
    return result


@loop
def widen_back(z: np.ndarray, factor: float, d_result: np.ndarray) -> float:
    """Turns `d_result` into the derivative in `z`, and gives that in `factor`."""
    d_shift = d_result.sum() / len(z)
    for i in range(len(z)):
        d_result[i] += (factor - 1) * d_shift
    return d_shift * z.sum()


@loop
def pass_up(values: np.ndarray, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What each node receives if every node passes its value and its receipts to its parents."""
    n, m = parents.shape
    received = np.zeros(n + 1)
    for i in range(n - 1, -1, -1):
        total = values[i] + received[i]
        for j in range(m):
            received[parents[i, j]] += weights[i, j] * total
    return received[:n]


@loop
def pass_up_back(d_received: np.ndarray, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    n, m = parents.shape
    d_values = np.empty(n)
    d_total = np.zeros(n + 1)
    for i in range(n):
        total = 0.0
        for j in range(m):
            total += weights[i, j] * d_total[parents[i, j]]
        d_values[i] = total
        d_total[i] = total + d_received[i]
    return d_values


@loop
def accumulate(
    steps: np.ndarray, stencils: np.ndarray, stencil: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    """The field whose value at each node is its parents' weighted sum, plus its step."""
    n, m = parents.shape
    field = np.zeros(n + 1)
    for i in range(n):
        total = steps[i]
        for j in range(m):
            total += stencils[stencil[i], j] * field[parents[i, j]]
        field[i] = total
    return field


@loop
def accumulate_back(
    d_field: np.ndarray,
    field: np.ndarray,
    stencils: np.ndarray,
    stencil: np.ndarray,
    parents: np.ndarray,
    d_stencils: np.ndarray,
) -> None:
    """Turns `d_field` into the derivative in the steps, and adds to `d_stencils`."""
    n, m = parents.shape
    for i in range(n - 1, -1, -1):
        d_step = d_field[i]
        row = stencil[i]
        for j in range(m):
            parent = parents[i, j]
            d_stencils[row, j] += d_step * field[parent]
            d_field[parent] += d_step * stencils[row, j]
