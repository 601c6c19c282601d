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

import numpy as np
from numba.typed import List

from qlbayes.bayes.nuts import dials
from qlbayes.bayes.nuts.dials import STRETCH, WIDENING, Wiring, place
from qlbayes.bayes.nuts.layer import EMPTY, Layer, build, build_back, uncached
from qlbayes.bayes.nuts.likelihood import NO_LOOP, from_pymc, log_likelihood
from qlbayes.bayes.nuts.loops import affine, affine_back, dot, loop
from qlbayes.bayes.nuts.unknowns import IDENTITY, Unknowns, log_prior, natural
from qlbayes.model.families import Family


class Problem(NamedTuple):
    """All that is not a layer."""

    unknowns: Unknowns
    wiring: Wiring
    centre: np.ndarray  # the free unknowns are ``centre + point @ root``
    root: np.ndarray
    slant: np.ndarray  # by free parameter, what its distance from the centre adds to each z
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
        self._layers = _list_of(EMPTY)
        _drop_last(self._layers)
        for layer in layers:
            _append(self._layers, layer)
        self._score = np.zeros(len(problem.y))
        self._likelihood = None
        if problem.family == NO_LOOP:
            self._likelihood = from_pymc(family, problem.y, problem.trials)

    def __call__(self, point: np.ndarray) -> State:
        state = State(*_evaluate(point, self._problem, self._layers, self._score))
        if self._likelihood is None:
            return state
        total, self._score[:] = self._likelihood(state.eta)
        state = State(*_evaluate(point, self._problem, self._layers, self._score))
        return state._replace(log_density=state.log_density + float(total))

    def with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Only the log density and its gradient, with the least delay."""
        if self._likelihood is None:
            return _evaluate(point, self._problem, self._layers, self._score)[:2]
        return self(point)[:2]


class _Settled(NamedTuple):
    """The unknowns at one point."""

    log_prior: float  # Jacobian included
    free: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # d value / d free
    d_free: np.ndarray  # of the log prior
    dial: np.ndarray
    coefficients: np.ndarray  # divided by the stretch


@uncached
def _settle(problem: Problem, point: np.ndarray) -> _Settled:
    """An unbounded coefficient is stretched, as the layers are."""
    unknowns = problem.unknowns
    terms = len(problem.columns)
    free = affine(problem.centre, point, problem.root)
    values, slopes, d_free = np.empty(len(free)), np.empty(len(free)), np.empty(len(free))
    for k in range(terms, len(free)):
        values[k], slopes[k] = natural(unknowns, k, free[k])
    dial = dials.set_dials(problem.wiring, values[terms:])

    total = 0.0
    coefficients = np.empty(terms)
    for k in range(terms):
        if unknowns.transform[k] == IDENTITY:
            free[k] *= dial[STRETCH]
            total += np.log(dial[STRETCH])
        values[k], slopes[k] = natural(unknowns, k, free[k])
        coefficients[k] = values[k] / dial[STRETCH]
    for k in range(len(free)):
        density, d_free[k] = log_prior(unknowns, k, free[k])
        total += density
    return _Settled(total, free, values, slopes, d_free, dial, coefficients)


@uncached
def _settle_back(
    problem: Problem,
    settled: _Settled,
    d_coefficients: np.ndarray,
    d_dial: np.ndarray,
    d_point: np.ndarray,
) -> None:
    """Adds to `d_point`."""
    terms = len(problem.columns)
    stretch = settled.dial[STRETCH]
    d_free = settled.d_free
    for k in range(terms):
        d_free[k] += d_coefficients[k] * settled.slopes[k] / stretch
        d_dial[STRETCH] -= d_coefficients[k] * settled.coefficients[k] / stretch
        if problem.unknowns.transform[k] == IDENTITY:
            d_dial[STRETCH] += (d_free[k] * settled.free[k] + 1) / stretch
            d_free[k] *= stretch
    parameters = settled.values[terms:]
    dials.set_dials_back(problem.wiring, problem.unknowns, settled.free, parameters, d_dial, d_free)
    affine_back(d_free, problem.root, d_point)


def _compile(version: str) -> Callable[..., Any]:
    """The whole density. Numba keys its cache on the closure, and so on `version`."""

    @loop
    def evaluate(point: np.ndarray, problems: Any, layers: Any, score: np.ndarray) -> Any:
        """The parts of a `State`. `score` is filled, unless the family has no loop."""
        _ = version
        problem = problems[0]
        count = len(problem.centre)
        rows = len(problem.y)
        settled = _settle(problem, point)
        dial = settled.dial
        log_density = settled.log_prior

        terms = len(problem.columns)
        off_centre = np.empty(count - terms)
        for k in range(terms, count):
            off_centre[k - terms] = settled.free[k] - problem.centre[k]
        all_z = affine(point[count:], off_centre, problem.slant)
        so_far = affine(np.zeros(rows), settled.coefficients, problem.columns)
        latent = np.empty(len(point) - count)
        built = []
        start = 0
        for number in range(len(layers)):
            layer = layers[number]
            z = all_z[start : start + len(layer.parents)]
            made = build(layer, number, z, dial, settled.coefficients, so_far, problem.weights)
            built.append(made)
            log_density += made.descent.log_density + np.log(dial[place(number, WIDENING)])
            for i in range(rows):
                so_far[i] += made.values[layer.node[i]]
            for i in range(len(z)):
                latent[start + i] = dial[STRETCH] * made.values[i]
            start += len(z)
        eta = np.empty(rows)
        for i in range(rows):
            eta[i] = problem.offset[i] + dial[STRETCH] * so_far[i]
        log_density += log_likelihood(problem.family, eta, problem.y, problem.trials, score)

        # The same steps backwards, for the gradient.
        gradient = np.zeros(len(point))
        d_z = gradient[count:]
        d_dial = np.zeros(len(dial))
        d_coefficients = np.zeros(terms)
        d_so_far = np.empty(rows)
        for i in range(rows):
            d_so_far[i] = dial[STRETCH] * score[i]
        d_dial[STRETCH] = dot(score, so_far)
        for number in range(len(layers) - 1, -1, -1):
            layer = layers[number]
            stop = start
            start -= len(layer.parents)
            build_back(
                layer,
                number,
                all_z[start:stop],
                dial,
                built[number],
                problem.weights,
                d_so_far,
                d_z[start:stop],
                d_dial,
                d_coefficients,
            )
        affine_back(d_z, problem.slant, settled.d_free[terms:])
        affine_back(d_so_far, problem.columns, d_coefficients)
        _settle_back(problem, settled, d_coefficients, d_dial, gradient)
        return log_density, gradient, settled.values, latent, eta

    return evaluate


def _version() -> str:
    """A digest of every file whose loops are compiled into the density."""
    names = ["descent", "dials", "layer", "likelihood", "loops", "skew", "stencils", "unknowns"]
    sources = [Path(__file__).with_name(f"{name}.py").read_bytes() for name in names]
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
