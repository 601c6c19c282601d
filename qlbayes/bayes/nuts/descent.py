"""A layer built from coarse to fine, each node from its approximate posterior; and its derivative.

The conventions are those of `loops`.
"""

from typing import NamedTuple

import numpy as np

from qlbayes.bayes.nuts.loops import loop
from qlbayes.bayes.nuts.skew import Slope, skew


class Conditionals(NamedTuple):
    """A layer's prior, and what the data say of each node given its parents.

    The data add ``pull * f - precision * f**2 / 2 - f * (cross @ f[parents])`` to the log
    density of a node's value f. If its `sign` is not 0, they leave out its own single trial, of
    which it is known that ``sign * (level + gain * f)`` plus a standard normal is positive.
    """

    parents: np.ndarray
    stencil: np.ndarray  # each node's row of `stencils`
    stencils: np.ndarray  # weights on the parents, then the log SD of a step in a field of SD 1
    sd: float  # of the layer
    rival: float  # the variance of a later layer that has the same correlation
    precision: np.ndarray
    pull: np.ndarray
    cross: np.ndarray
    sign: np.ndarray
    level: np.ndarray
    gain: float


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
    u: np.ndarray  # z, skewed by the node's own trial
    skewing: np.ndarray  # by node, the two `Slope`s of that


@loop
def descend(z: np.ndarray, given: Conditionals) -> Descent:
    """Build a layer from coarse to fine, each node from its approximate posterior.

    A node is its parents' weighted sum, plus s e, plus the rival's step of variance v. The
    innovation e is standard normal a priori. With data of precision P, its posterior has mean
    ``s * surprise / (1 + (s**2 + v) P)`` and variance ``(1 + v P) / (1 + (s**2 + v) P)``, and
    u says how many SDs it lies from that mean. That u is z, unless the node has a single trial.
    No fixed normal stands for one trial both in a weak field and in a strong one, so `skew` then
    takes it in.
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
    u = np.empty(n)
    skewing = np.empty((n, 2, 3))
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
        centre = s * surprise * shrink
        u[i] = z[i]
        sign = given.sign[i]
        if sign:
            before = given.level[i] + given.gain * (mean + s * centre)
            skewed, of_u, of_log = skew(sign * z[i], sign * before, given.gain * s * spread[i])
            u[i] = sign * skewed
            jacobian *= of_u.z
            for k in range(3):
                skewing[i, 0, k] = of_u[k]
                skewing[i, 1, k] = of_log[k]
        innovation[i] = centre + spread[i] * u[i]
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
    return Descent(
        log_density, field, steps, innovation, means, surprises, spread, unit, u, skewing
    )


class Slopes(NamedTuple):
    """The derivatives of the log density in the parts of `Conditionals` that vary."""

    sd: float
    rival: float
    precision: np.ndarray
    pull: np.ndarray
    level: np.ndarray
    gain: float


@loop
def descend_back(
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
    d_level = np.zeros(n)
    d_gain = 0.0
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
        spread = descent.spread[i]
        d_u = d_innovation * spread
        d_z[i] = d_u
        d_log_spread = d_u * descent.u[i] + 1
        d_centre = d_innovation
        d_s = d_step * descent.innovation[i]
        d_mean = d_field[i]
        sign = given.sign[i]
        if sign:
            row_u, row_log = descent.skewing[i, 0], descent.skewing[i, 1]
            of_u = Slope(row_u[0], row_u[1], row_u[2])
            of_log = Slope(row_log[0], row_log[1], row_log[2])
            centre = s * surprise * shrink
            d_z[i] = d_u * of_u.z + sign * of_log.z
            d_level[i] = d_u * of_u.mean + sign * of_log.mean
            d_width = sign * d_u * of_u.sd + of_log.sd
            d_gain += d_level[i] * (descent.mean[i] + s * centre) + d_width * s * spread
            d_mean += given.gain * d_level[i]
            d_centre += given.gain * d_level[i] * s
            d_s += given.gain * (d_level[i] * centre + d_width * spread)
            d_log_spread += given.gain * d_width * s * spread
        # In (s**2 + v) P through `shrink`, and in v P through `damp`.
        d_both = -shrink * (d_centre * s * surprise * shrink + d_log_spread / 2)
        d_later = damp * (d_log_spread / 2 - d_damped * (descent.steps[i] + v * surprise))
        d_surprise = d_damped * v + d_centre * s * shrink
        d_s += d_centre * surprise * shrink + 2 * d_both * s * precision
        d_v = d_damped * surprise + (d_both + d_later) * precision

        d_pull[i] = d_surprise
        d_precision[i] = d_both * (s * s + v) + d_later * v - d_surprise * descent.mean[i]
        d_sd += d_s * unit
        d_rival += d_v * unit * unit
        d_stencils[row, m] += d_s * s + 2 * d_v * v
        d_mean -= precision * d_surprise
        for j in range(m):
            parent = parents[i, j]
            d_stencils[row, j] += d_mean * field[parent]
            d_field[parent] += d_mean * stencils[row, j] - d_surprise * cross[i, j]
    return Slopes(d_sd, d_rival, d_precision, d_pull, d_level, d_gain)
