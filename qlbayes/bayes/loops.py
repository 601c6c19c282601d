"""Compiled passes over a layer's nodes. ``f_back`` is the reverse-mode derivative of ``f``.

``d_x`` is the derivative of the log density in ``x``. Row i of `parents` lists earlier nodes,
padded with the index one past the last; so the arrays that it indexes end in a spare zero.

Compiled loops avoid slice assignment and NumPy's helpers, which take seconds to compile.
"""

from typing import NamedTuple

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


class Conditionals(NamedTuple):
    """A layer's prior, and what the data say of each node given its parents.

    The data add ``pull * f - precision * f**2 / 2 - f * (cross @ f[parents])`` to the log
    density of a node's value f.
    """

    parents: np.ndarray
    stencil: np.ndarray  # each node's row of `stencils`
    stencils: np.ndarray  # weights on the parents, then the log SD of a step in a field of SD 1
    sd: float  # of the layer
    rival: float  # the variance of a later layer that has the same correlation
    precision: np.ndarray
    pull: np.ndarray
    cross: np.ndarray


class Descent(NamedTuple):
    """What `descend` gives."""

    log_density: float  # of z: the layer's prior, times the Jacobian
    field: np.ndarray  # the layer, plus the expected value of any rival
    steps: np.ndarray  # each node's departure from its parents, in the layer alone
    innovation: np.ndarray  # the steps over their prior SDs
    mean: np.ndarray  # of `field` at each node given its parents, a priori
    surprise: np.ndarray  # the slope of the data's log density at that mean
    spread: np.ndarray  # the innovation's approximate posterior SD
    unit: np.ndarray  # by stencil, the SD of a step in a field of SD 1


@loop
def descend(z: np.ndarray, given: Conditionals) -> Descent:
    """Build a layer from coarse to fine, each node from its approximate posterior.

    A node is its parents' weighted sum, plus s e, plus the rival's step of variance v. The
    innovation e is standard normal a priori. With data of precision P, its posterior has mean
    ``s * surprise / (1 + (s**2 + v) P)`` and variance ``(1 + v P) / (1 + (s**2 + v) P)``, and
    `z` says how many SDs it lies from that mean.
    """
    parents = given.parents
    stencils = given.stencils
    cross = given.cross
    n, m = parents.shape
    unit = np.empty(len(stencils))
    for row in range(len(stencils)):
        unit[row] = np.exp(stencils[row, m])
    field = np.zeros(n + 1)
    steps, innovation, spread = np.empty(n), np.empty(n), np.empty(n)
    means, surprises = np.empty(n), np.empty(n)
    log_density = 0.0
    jacobian = 1.0
    for i in range(n):
        row = given.stencil[i]
        mean = 0.0
        drag = 0.0
        for j in range(m):
            value = field[parents[i, j]]
            mean += stencils[row, j] * value
            drag += cross[i, j] * value
        precision = given.precision[i]
        surprise = given.pull[i] - drag - precision * mean
        s = given.sd * unit[row]
        v = given.rival * unit[row] * unit[row]
        shrink = 1 / (1 + (s * s + v) * precision)
        spread[i] = np.sqrt(shrink * (1 + v * precision))
        innovation[i] = s * surprise * shrink + spread[i] * z[i]
        steps[i] = s * innovation[i]
        field[i] = mean + (steps[i] + v * surprise) * (1 / (1 + v * precision))
        means[i] = mean
        surprises[i] = surprise
        log_density -= innovation[i] * innovation[i] / 2
        jacobian *= spread[i]
        if jacobian < 1e-100:  # one logarithm serves many nodes
            log_density += np.log(jacobian)
            jacobian = 1.0
    log_density += np.log(jacobian)
    return Descent(log_density, field, steps, innovation, means, surprises, spread, unit)


class Slopes(NamedTuple):
    """The derivatives of the log density in the parts of `Conditionals` that vary."""

    sd: float
    rival: float
    precision: np.ndarray
    pull: np.ndarray


@loop
def descend_back(
    z: np.ndarray,
    given: Conditionals,
    descent: Descent,
    d_field: np.ndarray,
    d_steps: np.ndarray,
    d_stencils: np.ndarray,
    d_z: np.ndarray,
) -> Slopes:
    """Also fills `d_z`, adds to `d_stencils`, and uses up `d_field`."""
    parents = given.parents
    stencils = given.stencils
    cross = given.cross
    field = descent.field
    n, m = parents.shape
    d_precision, d_pull = np.empty(n), np.empty(n)
    d_sd = 0.0
    d_rival = 0.0
    for i in range(n - 1, -1, -1):
        row = given.stencil[i]
        unit = descent.unit[row]
        precision = given.precision[i]
        surprise = descent.surprise[i]
        s = given.sd * unit
        v = given.rival * unit * unit
        shrink = 1 / (1 + (s * s + v) * precision)
        damp = 1 / (1 + v * precision)

        d_damped = d_field[i] * damp
        d_step = d_damped + d_steps[i]
        d_innovation = d_step * s - descent.innovation[i]
        d_z[i] = d_innovation * descent.spread[i]
        d_log_spread = d_z[i] * z[i] + 1
        # In (s**2 + v) P through `shrink`, and in v P through `damp`.
        d_both = -shrink * (d_innovation * s * surprise * shrink + d_log_spread / 2)
        d_later = damp * (d_log_spread / 2 - d_damped * (descent.steps[i] + v * surprise))
        d_surprise = d_damped * v + d_innovation * s * shrink
        d_s = d_step * descent.innovation[i] + d_innovation * surprise * shrink
        d_s += 2 * d_both * s * precision
        d_v = d_damped * surprise + (d_both + d_later) * precision

        d_pull[i] = d_surprise
        d_precision[i] = d_both * (s * s + v) + d_later * v - d_surprise * descent.mean[i]
        d_sd += d_s * unit
        d_rival += d_v * unit * unit
        d_stencils[row, m] += d_s * s + 2 * d_v * v
        d_mean = d_field[i] - precision * d_surprise
        for j in range(m):
            parent = parents[i, j]
            d_stencils[row, j] += d_mean * field[parent]
            d_field[parent] += d_mean * stencils[row, j] - d_surprise * cross[i, j]
    return Slopes(d_sd, d_rival, d_precision, d_pull)
