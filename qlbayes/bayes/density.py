"""The log posterior density that NUTS sees, and its gradient: one compiled function for all models.

    eta = offset + stretch * (X c + layer 1 + layer 2 + ...)

NUTS's point holds the whitened coefficients and parameters, and then a z for each node of each
layer. Each layer is built from its approximate posterior given the layers before it, so z is
nearly standard normal whether the data are weak or strong. The Jacobian is included: a poor
approximation makes sampling slower, never wrong.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.typed import List

from qlbayes.bayes import dials, likelihood, loops, stencils, unknowns
from qlbayes.bayes.dials import CEDED, NOISE, RIVAL, SD, STRETCH, WIDENING, Wiring, place
from qlbayes.bayes.loops import Conditionals, Descent, affine, affine_back, loop
from qlbayes.bayes.stencils import KERNEL_SIZE, Found, Source
from qlbayes.bayes.unknowns import IDENTITY, Unknowns, log_prior, natural
from qlbayes.model.families import Family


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


class Problem(NamedTuple):
    """All that is not a layer."""

    unknowns: Unknowns
    wiring: Wiring
    centre: np.ndarray  # the free unknowns are ``centre + point @ root``
    root: np.ndarray
    columns: np.ndarray  # X transposed, for the coefficients that the priors are stated on
    offset: np.ndarray
    y: np.ndarray
    trials: np.ndarray
    weights: np.ndarray  # the pilot's, of each row
    family: int  # one of the loops in `likelihood`


class State(NamedTuple):
    """The model at one point."""

    log_density: float
    gradient: np.ndarray
    values: np.ndarray  # the coefficients, then the parameters
    latent: np.ndarray  # each node's value, layer after layer
    eta: np.ndarray


class Density:
    """A function from NUTS's point to the `State`. Each thread needs its own."""

    def __init__(self, problem: Problem, layers: list[Layer], family: Family) -> None:
        self.size = len(problem.centre) + sum(len(layer.parents) for layer in layers)
        # Numba unpacks a record at every call, but takes a typed list as it is.
        self._problem = _list_of(problem)
        self._layers = _list_of(_NO_LAYER)
        _drop_last(self._layers)
        for layer in layers:
            _append(self._layers, layer)
        self._score = np.zeros(len(problem.y))
        self._likelihood = None
        if problem.family == likelihood.NO_LOOP:
            self._likelihood = likelihood.from_pymc(family, problem.y, problem.trials)

    def __call__(self, point: np.ndarray) -> State:
        state = State(*_evaluate(point, self._problem, self._layers, self._score))
        if self._likelihood is None:
            return state
        log_likelihood, self._score[:] = self._likelihood(state.eta)
        state = State(*_evaluate(point, self._problem, self._layers, self._score))
        return state._replace(log_density=state.log_density + float(log_likelihood))

    def with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Only the log density and its gradient, with the least delay."""
        if self._likelihood is None:
            return _evaluate(point, self._problem, self._layers, self._score)[:2]
        return self(point)[:2]


class _Built(NamedTuple):
    """A layer at one point, with what its derivative needs."""

    found: Found
    given: Conditionals
    descent: Descent
    residual: np.ndarray  # by node, the weighted sum of what earlier layers leave unexplained
    mean_residual: float
    z: np.ndarray  # with its mean widened
    values: np.ndarray


# Not cached alone, since Numba would not notice a change in the files that they call.
_inner = numba.njit(fastmath={"reassoc", "contract", "arcp"}, error_model="numpy")


@_inner
def _build(
    layer: Layer,
    number: int,
    z: np.ndarray,
    dial: np.ndarray,
    coefficients: np.ndarray,
    so_far: np.ndarray,
    weights: np.ndarray,
) -> _Built:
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
    for i in range(n):
        damping = 1 / (1 + layer.precision[i] * noise)
        precision[i] = layer.finer_precision[i] + damping * layer.precision[i]
        pull[i] += damping * residual[i]

    found = stencils.find(layer.source, dial[:KERNEL_SIZE])
    sd = dial[place(number, SD)]
    rival = dial[place(number, RIVAL)]
    given = Conditionals(
        layer.parents, layer.stencil, found.stencils, sd, rival, precision, pull, layer.cross
    )
    descent = loops.descend(z, given)
    values = descent.field
    if layer.has_rival:
        values = loops.accumulate(descent.steps, found.stencils, layer.stencil, layer.parents)
    return _Built(found, given, descent, residual, mean_residual, z, values)


@_inner
def _build_back(
    layer: Layer,
    number: int,
    z: np.ndarray,
    dial: np.ndarray,
    built: _Built,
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
    slopes = loops.descend_back(
        built.z, built.given, built.descent, d_field, d_steps, d_stencils, d_z
    )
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
    for i in range(n):
        damping = 1 / (1 + layer.precision[i] * noise)
        d_damping = slopes.precision[i] * layer.precision[i] + slopes.pull[i] * built.residual[i]
        d_noise -= d_damping * damping * damping * layer.precision[i]
        d_residual[i] = d_residual[i] * layer.damping[i] + slopes.pull[i] * damping
    d_dial[place(number, NOISE)] += d_noise
    if len(layer.averaging):
        d_ceded = -loops.dot(d_residual, layer.precision)
        d_dial[place(number, CEDED)] += d_ceded * built.mean_residual
        for i in range(n):
            d_residual[i] += d_ceded * dial[place(number, CEDED)] * layer.averaging[i]
        widening = dial[place(number, WIDENING)]
        d_dial[place(number, WIDENING)] += loops.widen_back(z, widening, d_z) + 1 / widening
    for i in range(len(d_so_far)):
        d_so_far[i] -= weights[i] * d_residual[layer.node[i]]


def _compile(version: str) -> Callable[..., Any]:
    """The whole density. Numba keys its cache on the closure, and so on `version`."""

    @loop
    def evaluate(point: np.ndarray, problems: Any, layers: Any, score: np.ndarray) -> Any:
        """The parts of a `State`. `score` is filled, unless the family has no loop."""
        _ = version
        problem = problems[0]
        each = problem.unknowns
        count = len(problem.centre)
        terms = len(problem.columns)
        rows = len(problem.y)

        # The unknowns and their priors. An unbounded coefficient is stretched, as the layers are.
        free = affine(problem.centre, point, problem.root)
        values, slopes = np.empty(count), np.empty(count)
        for k in range(terms, count):
            values[k], slopes[k] = natural(each, k, free[k])
        dial = dials.set_dials(problem.wiring, values[terms:])
        stretch = dial[STRETCH]
        coefficients = np.empty(terms)
        d_free = np.empty(count)
        log_density = 0.0
        for k in range(count):
            if k < terms and each.transform[k] == IDENTITY:
                free[k] *= stretch
                log_density += np.log(stretch)
            if k < terms:
                values[k], slopes[k] = natural(each, k, free[k])
                coefficients[k] = values[k] / stretch
            density, d_free[k] = log_prior(each, k, free[k])
            log_density += density

        # The layers, and the likelihood.
        so_far = affine(np.zeros(rows), coefficients, problem.columns)
        latent = np.empty(len(point) - count)
        built = []
        start = count
        for number in range(len(layers)):
            layer = layers[number]
            z = point[start : start + len(layer.parents)]
            made = _build(layer, number, z, dial, coefficients, so_far, problem.weights)
            built.append(made)
            log_density += made.descent.log_density + np.log(dial[place(number, WIDENING)])
            for i in range(rows):
                so_far[i] += made.values[layer.node[i]]
            for i in range(len(z)):
                latent[start - count + i] = stretch * made.values[i]
            start += len(z)
        eta = np.empty(rows)
        for i in range(rows):
            eta[i] = problem.offset[i] + stretch * so_far[i]
        log_density += likelihood.log_likelihood(
            problem.family, eta, problem.y, problem.trials, score
        )

        # The same steps backwards, for the gradient.
        gradient = np.zeros(len(point))
        d_dial = np.zeros(len(dial))
        d_coefficients = np.zeros(terms)
        d_so_far = np.empty(rows)
        d_stretch = 0.0
        for i in range(rows):
            d_so_far[i] = stretch * score[i]
            d_stretch += score[i] * so_far[i]
        for number in range(len(layers) - 1, -1, -1):
            layer = layers[number]
            stop = start
            start -= len(layer.parents)
            _build_back(
                layer,
                number,
                point[start:stop],
                dial,
                built[number],
                problem.weights,
                d_so_far,
                gradient[start:stop],
                d_dial,
                d_coefficients,
            )
        affine_back(d_so_far, problem.columns, d_coefficients)
        for k in range(terms):
            d_free[k] += d_coefficients[k] * slopes[k] / stretch
            d_stretch -= d_coefficients[k] * coefficients[k] / stretch
            if each.transform[k] == IDENTITY:
                d_stretch += (d_free[k] * free[k] + 1) / stretch
                d_free[k] *= stretch
        d_dial[STRETCH] = d_stretch
        dials.set_dials_back(problem.wiring, each, free, values[terms:], d_dial, d_free)
        affine_back(d_free, problem.root, gradient)
        return log_density, gradient, values, latent, eta

    return evaluate


def _version() -> str:
    """A digest of every file whose loops are compiled into the density."""
    modules = (dials, likelihood, loops, stencils, unknowns)
    sources = [Path(str(module.__file__)).read_bytes() for module in modules]
    return hashlib.sha256(b"".join(sources)).hexdigest()


_evaluate = _compile(_version())


# A typed list's own methods are compiled anew in each process; these are cached.
@loop
def _list_of(item: Any) -> Any:
    items = List()
    items.append(item)
    return items


@loop
def _append(items: Any, item: Any) -> None:
    items.append(item)


@loop
def _drop_last(items: Any) -> None:
    items.pop()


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
_NO_LAYER = Layer(  # gives an empty list of layers its type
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
)
