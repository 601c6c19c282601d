"""Tables of stencils over the kernel's unknowns, so that a gradient need not solve for them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qlbayes.bayes.distributions import quantiles
from qlbayes.data.sites import Sites

# Between knots. Stencils are smooth, and the error that is left counts in the field's check.
RANGE_GAP = 0.25  # in the log; twice that in a table of two unknowns, which would be too large
CARRYOVER_GAP = 1.0  # in the logit
COVERED = [1e-4, 1 - 1e-5]  # the quantiles of each prior that its knots span
BEYOND_THE_MAP = 50  # a range so far below the spacing, or above the extent, acts as any further


class Axis(NamedTuple):
    """One unknown of a table."""

    name: str
    slot: int  # its place in a vector of kernel parameters
    knots: np.ndarray  # evenly spaced, on the scale that `natural` undoes
    natural: Callable[[Any], Any]


def range_axis(name: str, slot: int, prior: Any, sites: Sites, unknowns: int) -> Axis:
    """Knots that cover the prior of a range, in a table of so many `unknowns`."""
    limits = sites.spacing / BEYOND_THE_MAP, sites.extent * BEYOND_THE_MAP
    ends = np.log(np.clip(quantiles(prior, COVERED), *limits))
    return Axis(name, slot, _knots(ends, RANGE_GAP * unknowns), np.exp)


def carryover_axis(slot: int, prior: Any) -> Axis:
    """Knots that cover the prior of the carryover."""
    ends = special.logit(np.clip(quantiles(prior, COVERED), COVERED[0], COVERED[1]))
    return Axis("carryover", slot, _knots(ends, CARRYOVER_GAP), special.expit)


def count_rows(axes: Sequence[Axis]) -> int:
    """The number of rows that `tabulate` gives."""
    return int(np.prod([len(axis.knots) + 2 for axis in axes]))


def tabulate(
    axes: Sequence[Axis], function: Callable[[dict[str, float]], np.ndarray]
) -> np.ndarray:
    """The cubic B-spline coefficients of a function of the unknowns, with its values flattened."""
    shape = [len(axis.knots) for axis in axes]
    rows = []
    for knot in np.ndindex(*shape):
        values = {axis.name: axis.natural(axis.knots[k]) for axis, k in zip(axes, knot)}
        rows.append(function(values).astype(np.float32).ravel())
    size = len(rows[0])
    table = np.reshape(rows, (*shape, size))
    del rows
    for position, n in enumerate(shape):
        coefficients = np.tensordot(_to_spline(n).astype(np.float32), table, (1, position))
        table = np.moveaxis(coefficients, 0, position)
    return np.ascontiguousarray(table.reshape(-1, size))


def _to_spline(n: int) -> np.ndarray:
    """The matrix from values at `n` even knots to the coefficients of the not-a-knot spline."""
    at_knots = (np.eye(n, n + 2) + 4 * np.eye(n, n + 2, 1) + np.eye(n, n + 2, 2)) / 6
    jumps = np.diff(np.eye(n + 2), 4, axis=0)  # in the third derivative, at each inner knot
    return np.linalg.inv(np.vstack([at_knots, jumps[[0, -1]]]))[:, :n]


def _knots(ends: np.ndarray, gap: float) -> np.ndarray:
    count = max(4, np.ceil((ends[1] - ends[0]) / gap) + 1)  # a cubic needs four
    return ends[0] + gap * np.arange(count)
