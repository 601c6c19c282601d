"""`Posterior.log_density` in NUTS's coordinates, with its gradient: one compiled function.

NUTS's point holds the whitened coefficients and hyperparameters, and then a z for each node.

    x = centre + point @ root                              whitening
    coefficients, hyperparameters, scale, ... = tape(x)    see `reparameterisation`
    u = build(z), term after term                          see `noncentring`
    eta = offset + scale * (X coefficients + sum of Z u)

Every Jacobian is included, so a poor pilot makes sampling slower and never wrong.
"""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

from qlbayes.bayes.nuts import likelihood, noncentring
from qlbayes.bayes.nuts.likelihood import NO_LOOP, log_likelihood
from qlbayes.bayes.nuts.tape import replay, replay_vjp
from qlbayes.bayes.nuts.weights import fill_weights, fill_weights_vjp
from qlbayes.jit import in_place, inner
from qlbayes.model.families import Family

MODEL = np.dtype(
    [("likelihood", int)]  # one of the loops in `likelihood`
    # Slots of the tape. The last three are the first of several.
    + [(name, int) for name in ("log_prior", "scale", "dispersion", "probit_slope")]
    + [(name, int) for name in ("coefficients", "family", "reported")]
)


class Arrays(NamedTuple):
    """The arguments of the compiled function, after the point and the gradient."""

    model: np.ndarray  # one `MODEL`
    whitening: np.ndarray  # the centre, and then the rows of the root
    splines: np.ndarray
    columns: np.ndarray  # X transposed
    row_node: np.ndarray  # (term, row)
    multiplier: np.ndarray  # (term, row)
    row_precision: np.ndarray  # of the pilot's pseudo-observations
    # If the first term is a field, its residuals are linear in the coefficients. So they are passed
    # up in advance: a row for the constant, and one for each coefficient.
    passed_up: np.ndarray
    members: np.ndarray  # of each node's conditioning set in turn
    cross: np.ndarray  # for each member
    passing: np.ndarray  # for each member, its weight in the approximate posterior
    sources: np.ndarray
    tables: tuple[np.ndarray, np.ndarray]  # of the lasting and of the fading field
    is_sd: np.ndarray  # for each weight
    # Each chain needs its own copy of the rest.
    solved: Any  # two `Regressions`; or None, and then their loops are not compiled
    tape: np.ndarray
    rows: np.ndarray
    terms: np.ndarray
    nodes: np.ndarray
    components: np.ndarray
    by_weight: np.ndarray  # the weights, and their derivatives
    by_row: np.ndarray  # the predictor, and its derivative
    by_node: np.ndarray  # four vectors, of which u is the first, and their derivatives


class State(NamedTuple):
    """The model at one point."""

    log_density: float
    gradient: np.ndarray
    coefficients: np.ndarray
    x: np.ndarray  # the unconstrained coefficients and hyperparameters, at a scale of 1
    u: np.ndarray
    eta: np.ndarray


class Density:
    """A function from NUTS's point to the `State`. Each thread needs its own."""

    def __init__(self, arrays: Arrays, family: Family) -> None:
        self.size = arrays.whitening.shape[1] + len(arrays.nodes)
        written = Arrays._fields[Arrays._fields.index("tape") :]
        arrays = arrays._replace(**{name: getattr(arrays, name).copy() for name in written})
        if arrays.solved is not None:
            arrays = arrays._replace(solved=tuple(one.for_one_chain() for one in arrays.solved))
        self.arrays = arrays
        self._family = family
        self._slots = arrays.model[0]
        self._has_loop = self._slots["likelihood"] != NO_LOOP
        self._d_family = np.zeros(max(len(family.parameters), 1))
        # Calling the compiled function itself skips a check of every argument's type.
        arguments = np.zeros(1), np.zeros(1), self._d_family, *arrays
        self._evaluate = _evaluate.compile(tuple(map(numba.typeof, arguments)))

    def with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""
        point = np.ascontiguousarray(point, float)
        gradient = np.empty(self.size)
        if len(point) != self.size:
            raise ValueError(f"The point has {len(point)} coordinates, not {self.size}.")
        total = self._evaluate(point, gradient, self._d_family, *self.arrays)
        if self._has_loop:
            return total, gradient
        parameters = self._on_tape("family", len(self._family.parameters))
        found = likelihood.by_differences(self._family, self.arrays.rows, parameters)
        self._d_family[: len(parameters)] = found[1:]
        return self._evaluate(point, gradient, self._d_family, *self.arrays) + found[0], gradient

    def __call__(self, point: np.ndarray) -> State:
        log_density, gradient = self.with_gradient(point)
        arrays = self.arrays
        scale = self._on_tape("scale", 1)
        return State(
            log_density=log_density,
            gradient=gradient,
            coefficients=scale * self._on_tape("coefficients", len(arrays.columns)),
            x=self._on_tape("reported", arrays.whitening.shape[1]),
            u=scale * arrays.by_node[0],
            eta=arrays.rows["eta"].copy(),
        )

    def _on_tape(self, name: str, count: int) -> np.ndarray:
        first = self._slots[name]
        return self.arrays.tape["value"][first : first + count].copy()


@inner
def _add_product(vector: np.ndarray, matrix: np.ndarray, result: np.ndarray) -> None:
    """Add ``vector @ matrix`` to `result`. The vector is slots of the tape."""
    for k in range(len(matrix)):
        value, row = vector[k].value, matrix[k]
        for i in range(len(row)):
            result[i] += value * row[i]


@inner
def _add_product_vjp(vector: np.ndarray, matrix: np.ndarray, d_result: np.ndarray) -> None:
    for k in range(len(matrix)):
        total, row = 0.0, matrix[k]
        for i in range(len(row)):
            total += d_result[i] * row[i]
        vector[k].adjoint += total


@inner
def _clear(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = 0.0


def _compile(version: str) -> Callable[..., Any]:
    """The whole density. Numba keys its cache on the closure, and so on `version`."""

    @in_place
    def evaluate(
        point: Any, gradient: Any, d_family: Any, models: Any, whitening: Any, splines: Any,
        columns: Any, row_node: Any, multiplier: Any, row_precision: Any, passed_up: Any,
        members: Any, cross: Any, passing: Any, sources: Any, tables: Any, is_sd: Any, solved: Any,
        tape: Any, rows: Any, terms: Any, nodes: Any, components: Any, by_weight: Any, by_row: Any,
        by_node: Any,
    ) -> float:  # fmt: skip
        """Fills `gradient`. With no loop for the family, it uses the scores and `d_family`."""
        _ = version
        model = models[0]
        count = whitening.shape[1]
        z, d_z = point[count:], gradient[count:]
        weights, d_weights = by_weight[0], by_weight[1]
        predictor, d_predictor = by_row[0], by_row[1]
        u, uncentred, residual, later_shift = by_node[0], by_node[1], by_node[2], by_node[3]
        d_u, d_uncentred, d_residual, d_later_shift = by_node[4], by_node[5], by_node[6], by_node[7]
        for k in range(3, len(by_node)):
            _clear(by_node[k])
        _clear(predictor)
        _clear(d_weights)

        # The priors, and all else that depends on the coefficients and hyperparameters alone.
        for k in range(count):
            tape[k].value = whitening[0, k]
            for j in range(count):
                tape[k].value += point[j] * whitening[1 + j, k]
        replay(tape, splines)
        log_density = tape[model.log_prior].value
        scale, dispersion = tape[model.scale], tape[model.dispersion]
        probit_slope = tape[model.probit_slope]
        coefficients = tape[model.coefficients :]
        _add_product(coefficients, columns, predictor)

        # Each latent term, given what the earlier ones leave of the data.
        for k in range(len(terms)):
            term = terms[k]
            sd = tape[term.sd].value
            fill_weights(sources[k], tape, tables, solved, is_sd, weights)
            for i in range(term.first, term.stop):
                residual[i] = nodes[i].shift
            for i in range(len(rows)):
                residual[row_node[k, i]] -= multiplier[k, i] * row_precision[i] * predictor[i]
            if term.yields:
                noncentring.yield_mean(term, nodes, tape, z, residual)
            if term.passes_up:
                noncentring.pass_up(term, nodes, members, passing, residual, later_shift)
            elif k == 0:
                _add_product(tape[model.coefficients - 1 :], passed_up, later_shift)
            sums_to_zero = term.stop_component > term.first_component
            built = uncentred if sums_to_zero else u
            log_density += noncentring.build(
                term, nodes, members, cross, weights, tape, dispersion.value, probit_slope.value,
                predictor, residual, later_shift, z, built,
            )  # fmt: skip
            if sums_to_zero:
                log_density += noncentring.centre(
                    term, nodes, components, weights, sd, residual, built, u
                )
            for i in range(len(rows)):
                predictor[i] += multiplier[k, i] * u[row_node[k, i]]

        # The likelihood.
        for i in range(len(rows)):
            rows[i].eta = rows[i].offset + scale.value * predictor[i]
        if model.likelihood != NO_LOOP:
            total, d_family[0] = log_likelihood(model.likelihood, rows, tape[model.family].value)
            log_density += total

        # The same steps backwards, for the gradient.
        for k in range(len(d_family)):
            tape[model.family + k].adjoint = d_family[k]
        total = 0.0
        for i in range(len(rows)):
            d_predictor[i] = scale.value * rows[i].score
            total += rows[i].score * predictor[i]
        scale.adjoint += total
        for k in range(len(terms) - 1, -1, -1):
            term = terms[k]
            for i in range(len(rows)):
                d_u[row_node[k, i]] += multiplier[k, i] * d_predictor[i]
            built, d_built = u, d_u
            if term.stop_component > term.first_component:
                built, d_built = uncentred, d_uncentred
                noncentring.centre_vjp(
                    term, nodes, components, weights, tape[term.sd], d_u, d_built, d_residual,
                    d_weights,
                )  # fmt: skip
            d_dispersion, d_slope = noncentring.build_vjp(
                term, nodes, members, cross, weights, tape, probit_slope.value, residual, built,
                d_built, d_weights, d_predictor, d_residual, d_later_shift, d_z,
            )  # fmt: skip
            dispersion.adjoint += d_dispersion
            probit_slope.adjoint += d_slope
            if term.passes_up:
                noncentring.pass_up_vjp(term, nodes, members, passing, d_residual, d_later_shift)
            elif k == 0:
                _add_product_vjp(tape[model.coefficients - 1 :], passed_up, d_later_shift)
            if term.yields:
                noncentring.yield_mean_vjp(term, nodes, tape, d_z, d_residual)
            for i in range(len(rows)):
                d_predictor[i] -= multiplier[k, i] * row_precision[i] * d_residual[row_node[k, i]]
            fill_weights_vjp(sources[k], tape, tables, solved, is_sd, weights, d_weights)
        _add_product_vjp(coefficients, columns, d_predictor)
        tape[model.log_prior].adjoint += 1
        replay_vjp(tape)
        for j in range(count):
            gradient[j] = 0.0
            for k in range(count):
                gradient[j] += whitening[1 + j, k] * tape[k].adjoint
        return log_density

    return evaluate


def _version() -> str:
    """A digest of the other files whose loops are compiled into the density."""
    names = [f"bayes.nuts.{name}" for name in ("likelihood", "noncentring", "table", "tape")]
    names += ["bayes.nuts.weights", "spatial.vecchia.regressions", "jit"]
    sources = [Path(str(sys.modules[f"qlbayes.{name}"].__file__)).read_bytes() for name in names]
    return hashlib.sha256(b"".join(sources)).hexdigest()


_evaluate: Any = _compile(_version())
