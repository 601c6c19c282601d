"""A table of Vecchia's weights over one or two hyperparameters, so that a gradient need not solve.

It is a tensor product of uniform cubic B-splines. Conditional SDs are tabulated by their logs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qlbayes.bayes.distributions import quantiles
from qlbayes.data.sites import Sites
from qlbayes.jit import inner
from qlbayes.model.parameters import Values

# Between knots. The weights are smooth, and the error that is left counts in the field's check.
RANGE_GAP = 0.25  # in the log; twice that in a table of two, which would be too large
CARRYOVER_GAP = 1.0  # in the logit
COVERED = [1e-4, 1 - 1e-5]  # the quantiles of each prior that its knots span
BEYOND_THE_MAP = 50  # a range so far below the spacing, or above the extent, acts as any further
BYTES_PER_ENTRY = 12  # three copies of a table exist while its spline is fitted


class Axis(NamedTuple):
    """Evenly spaced knots for the log of a range, or for the logit of a share."""

    name: str
    is_share: bool
    knots: np.ndarray

    def position(self, values: Values) -> Any:
        """In gaps from the first knot."""
        value = values[self.name]
        x = np.log(value / (1 - value) if self.is_share else value)
        return (x - float(self.knots[0])) / float(self.knots[1] - self.knots[0])

    @property
    def values(self) -> np.ndarray:
        return special.expit(self.knots) if self.is_share else np.exp(self.knots)


def range_axis(name: str, prior: Any, sites: Sites, axes: int) -> Axis:
    """Knots that cover the prior of a range, in a table of so many `axes`."""
    limits = sites.spacing / BEYOND_THE_MAP, sites.extent * BEYOND_THE_MAP
    ends = np.log(np.clip(quantiles(prior, COVERED), *limits))
    return Axis(name, False, _knots(ends, RANGE_GAP * axes))


def carryover_axis(prior: Any) -> Axis:
    """Knots that cover the prior of the carryover."""
    ends = special.logit(np.clip(quantiles(prior, COVERED), COVERED[0], COVERED[1]))
    return Axis("carryover", True, _knots(ends, CARRYOVER_GAP))


def table_bytes(axes: Sequence[Axis], weights: int) -> float:
    return BYTES_PER_ENTRY * weights * math.prod(len(axis.knots) + 2 for axis in axes)


class Table:
    """Of `weights`, in which every `stride`-th is an SD.

    `coefficients` has three dimensions; with one axis, the first has length 1.
    """

    def __init__(
        self, axes: Sequence[Axis], weights: Callable[[Values], np.ndarray], stride: int
    ) -> None:
        self.axes = axes
        self.stride = stride
        shape = [len(axis.knots) for axis in axes]
        rows = []
        for knot in np.ndindex(*shape):
            row = weights({axis.name: axis.values[k] for axis, k in zip(axes, knot)})
            row[::stride] = np.log(row[::stride])
            rows.append(row.astype(np.float32))
        table = np.reshape(rows, (*shape, -1))
        del rows
        for position, n in enumerate(shape):
            table = np.tensordot(_to_spline(n).astype(np.float32), table, (1, position))
            table = np.moveaxis(table, 0, position)
        self.coefficients = np.ascontiguousarray(table.reshape(-1, *table.shape[-2:]))

    def positions(self, values: Values) -> list[Any]:
        """Along the first two dimensions of `coefficients`."""
        return [0.0, *(axis.position(values) for axis in self.axes)][-2:]

    def __call__(self, values: Values) -> np.ndarray:
        result = self.coefficients
        for position in self.positions(values):
            first, basis, _ = _basis.py_func(position, len(result))
            rows = result[first : first + 4]
            result = np.tensordot(basis[: len(rows)], rows, 1)
        result[:: self.stride] = np.exp(result[:: self.stride])
        return result


def _to_spline(n: int) -> np.ndarray:
    """The matrix from values at `n` even knots to the coefficients of the not-a-knot spline."""
    at_knots = (np.eye(n, n + 2) + 4 * np.eye(n, n + 2, 1) + np.eye(n, n + 2, 2)) / 6
    jumps = np.diff(np.eye(n + 2), 4, axis=0)  # in the third derivative, at each inner knot
    return np.linalg.inv(np.vstack([at_knots, jumps[[0, -1]]]))[:, :n]


def _knots(ends: np.ndarray, gap: float) -> np.ndarray:
    count = max(4, np.ceil((ends[1] - ends[0]) / gap) + 1)  # a cubic needs four
    return ends[0] + gap * np.arange(count)


@inner
def _basis(position: float, length: int) -> tuple[int, tuple[float, ...], tuple[float, ...]]:
    """The first of four B-splines, their values and their slopes. Past the ends they are flat."""
    if length == 1:
        return 0, (1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
    first, t, rate = 0, 0.0, 0.0  # also for NaN
    if position >= length - 3:
        first, t = length - 4, 1.0
    elif position > 0:
        first, t, rate = int(position), position - int(position), 1.0
    s = 1 - t
    values = s * s * s / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t * t * t / 6
    slopes = -rate * s * s / 2, rate * t * (1.5 * t - 2), rate * s * (2 - 1.5 * s), rate * t * t / 2
    return first, values, slopes


@inner
def interpolate(table: np.ndarray, stride: int, x: float, y: float, weights: np.ndarray) -> None:
    """Fill `weights` with those at the positions x and y."""
    row, across, _ = _basis(x, table.shape[0])
    first, (a, b, c, d), _ = _basis(y, table.shape[1])
    for i in range(len(weights)):
        weights[i] = 0.0
    for k in range(4 if len(table) > 1 else 1):
        rows = table[row + k, first : first + 4]
        for i in range(len(weights)):
            along = a * rows[0, i] + b * rows[1, i] + c * rows[2, i] + d * rows[3, i]
            weights[i] += across[k] * along
    for i in range(0, len(weights), stride):
        weights[i] = math.exp(weights[i])


@inner
def interpolate_vjp(
    table: np.ndarray, stride: int, x: float, y: float, weights: np.ndarray, d_weights: np.ndarray
) -> tuple[float, float]:
    """The derivatives in x and y. `d_weights` is used up."""
    row, across, across_slopes = _basis(x, table.shape[0])
    first, along, along_slopes = _basis(y, table.shape[1])
    for i in range(0, len(weights), stride):
        d_weights[i] *= weights[i]
    d_x = d_y = 0.0
    for k in range(4 if len(table) > 1 else 1):
        for j in range(4):
            coefficients = table[row + k, first + j]
            total = 0.0
            for i in range(len(d_weights)):
                total += d_weights[i] * coefficients[i]
            d_x += total * across_slopes[k] * along[j]
            d_y += total * across[k] * along_slopes[j]
    return d_x, d_y
