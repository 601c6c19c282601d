"""One layer at one point of NUTS: from its z to its values, and back for the gradient."""

from typing import NamedTuple

import numba
import numpy as np

from qlbayes.bayes.nuts import loops, stencils
from qlbayes.bayes.nuts.descent import Conditionals, Descent, descend, descend_back
from qlbayes.bayes.nuts.dials import CEDED, NOISE, RIVAL, SD, STRETCH, WIDENING, place
from qlbayes.bayes.nuts.loops import affine, affine_back
from qlbayes.bayes.nuts.stencils import KERNEL_SIZE, Found, Source


class Singles(NamedTuple):
    """The nodes of the last layer that are skewed by their one yes/no trial.

    Its chance is about ``Phi(level + gain * (eta - offset))``.
    """

    sign: np.ndarray  # by node: 1 for an event, -1 for none, and 0 at any other node
    row: np.ndarray
    level: np.ndarray
    gain: float


class Layer(NamedTuple):
    """One Gaussian part of the linear predictor, with the pilot's view of the data on its nodes.

    An effect is a layer whose nodes have no parents.
    """

    node: np.ndarray  # of each row
    parents: np.ndarray
    stencil: np.ndarray
    source: Source
    has_rival: bool
    averaging: np.ndarray  # for an effect, the weights that turn its residuals into their mean
    # The sums over each node's rows of the pilot's weights, and of weight times working response.
    precision: np.ndarray
    response: np.ndarray
    # What the data at finer nodes say, frozen at the pilot's parameters.
    finer_precision: np.ndarray
    cross: np.ndarray
    damping: np.ndarray  # how much of a node's own data is left by the noise of later layers
    passing: np.ndarray  # the posterior weights, by which data are passed up to the parents
    finer_response: np.ndarray  # for the first layer only: `response`, already passed up,
    finer_columns: np.ndarray  # and likewise minus each column of X
    singles: Singles


# The source of an effect's one stencil: no parents, and a step of SD 1.
INDEPENDENT = Source(
    width=1,
    axes=np.empty((0, 4)),
    table=np.zeros((1, 1), np.float32),
    lags=np.empty((0, 3)),
    pairs=np.empty((0, 0, 0), np.uint32),
    shape=np.empty((0, 4)),
    metric=2.0,
    gaps=np.empty(0),
)
EMPTY = Layer(  # gives an empty list of layers its type
    node=np.empty(0, np.uint32),
    parents=np.empty((0, 0), np.uint32),
    stencil=np.empty(0, np.uint32),
    source=INDEPENDENT,
    has_rival=False,
    averaging=np.empty(0),
    precision=np.empty(0),
    response=np.empty(0),
    finer_precision=np.empty(0),
    cross=np.empty((0, 0), np.float32),
    damping=np.empty(0),
    passing=np.empty((0, 0), np.float32),
    finer_response=np.empty(0),
    finer_columns=np.empty((0, 0)),
    singles=Singles(np.empty(0), np.empty(0, np.uint32), np.empty(0), 0.0),
)


class Built(NamedTuple):
    """A layer at one point, with what its derivative needs."""

    found: Found
    given: Conditionals
    descent: Descent
    residual: np.ndarray  # by node, the weighted sum of what earlier layers leave unexplained
    mean_residual: float
    earlier: np.ndarray  # at a single trial's node, its linear predictor before this layer
    values: np.ndarray


# Not cached alone, since Numba would not notice a change in the files that they call.
uncached = numba.njit(fastmath={"reassoc", "contract", "arcp"}, error_model="numpy")


@uncached
def build(
    layer: Layer,
    number: int,
    z: np.ndarray,
    dial: np.ndarray,
    coefficients: np.ndarray,
    so_far: np.ndarray,
    weights: np.ndarray,
) -> Built:
    """Layer `number`, given the linear predictor `so_far`."""
    n = len(layer.parents)
    residual = layer.response.copy()
    for i in range(len(so_far)):
        residual[layer.node[i]] -= weights[i] * so_far[i]
    mean_residual = 0.0
    if len(layer.averaging):
        mean_residual = loops.dot(layer.averaging, residual)
        for i in range(n):
            residual[i] -= dial[place(number, CEDED)] * mean_residual * layer.precision[i]
        z = loops.widen(z, dial[place(number, WIDENING)])
    if number == 0:
        pull = affine(layer.finer_response, coefficients, layer.finer_columns)
    else:
        damped = np.empty(n)
        for i in range(n):
            damped[i] = layer.damping[i] * residual[i]
        pull = loops.pass_up(damped, layer.parents, layer.passing)
    precision = np.empty(n)
    noise = dial[place(number, NOISE)]
    singles = layer.singles
    gain = singles.gain * dial[STRETCH]
    earlier, level = np.empty(n), np.empty(n)
    for i in range(n):
        earlier[i] = so_far[singles.row[i]]
        level[i] = singles.level[i] + gain * earlier[i]
        damping = 0.0 if singles.sign[i] else 1 / (1 + layer.precision[i] * noise)
        precision[i] = layer.finer_precision[i] + damping * layer.precision[i]
        pull[i] += damping * residual[i]

    found = stencils.find(layer.source, dial[:KERNEL_SIZE])
    sd = dial[place(number, SD)]
    rival = dial[place(number, RIVAL)]
    given = Conditionals(
        layer.parents,
        layer.stencil,
        found.stencils,
        sd,
        rival,
        precision,
        pull,
        layer.cross,
        singles.sign,
        level,
        gain,
    )
    descent = descend(z, given)
    values = descent.field
    if layer.has_rival:
        values = loops.accumulate(descent.steps, found.stencils, layer.stencil, layer.parents)
    return Built(found, given, descent, residual, mean_residual, earlier, values)


@uncached
def build_back(
    layer: Layer,
    number: int,
    z: np.ndarray,
    dial: np.ndarray,
    built: Built,
    weights: np.ndarray,
    d_so_far: np.ndarray,
    d_z: np.ndarray,
    d_dial: np.ndarray,
    d_coefficients: np.ndarray,
) -> None:
    """Fills `d_z`, and adds to the other derivatives."""
    n = len(layer.parents)
    d_field, d_steps = np.zeros(n + 1), np.zeros(n + 1)
    d_values = d_steps if layer.has_rival else d_field
    for i in range(len(d_so_far)):
        d_values[layer.node[i]] += d_so_far[i]
    d_stencils = np.zeros(built.found.stencils.shape)
    if layer.has_rival:
        loops.accumulate_back(
            d_values, built.values, built.found.stencils, layer.stencil, layer.parents, d_stencils
        )
    slopes = descend_back(built.given, built.descent, d_field, d_steps, d_stencils, d_z)
    d_dial[place(number, SD)] += slopes.sd
    d_dial[place(number, RIVAL)] += slopes.rival
    stencils.find_back(layer.source, dial[:KERNEL_SIZE], built.found, d_stencils, d_dial)

    if number == 0:
        affine_back(slopes.pull, layer.finer_columns, d_coefficients)
        d_residual = np.zeros(n)
    else:
        d_residual = loops.pass_up_back(slopes.pull, layer.parents, layer.passing)
    noise = dial[place(number, NOISE)]
    d_noise = 0.0
    singles = layer.singles
    d_gain = slopes.gain
    for i in range(n):
        d_so_far[singles.row[i]] += built.given.gain * slopes.level[i]
        d_gain += slopes.level[i] * built.earlier[i]
        damping = 0.0 if singles.sign[i] else 1 / (1 + layer.precision[i] * noise)
        d_damping = slopes.precision[i] * layer.precision[i] + slopes.pull[i] * built.residual[i]
        d_noise -= d_damping * damping * damping * layer.precision[i]
        d_residual[i] = d_residual[i] * layer.damping[i] + slopes.pull[i] * damping
    d_dial[place(number, NOISE)] += d_noise
    d_dial[STRETCH] += singles.gain * d_gain
    if len(layer.averaging):
        d_ceded = -loops.dot(d_residual, layer.precision)
        d_dial[place(number, CEDED)] += d_ceded * built.mean_residual
        for i in range(n):
            d_residual[i] += d_ceded * dial[place(number, CEDED)] * layer.averaging[i]
        widening = dial[place(number, WIDENING)]
        d_dial[place(number, WIDENING)] += loops.widen_back(z, widening, d_z) + 1 / widening
    for i in range(len(d_so_far)):
        d_so_far[i] -= weights[i] * d_residual[layer.node[i]]
