"""A term's weights at one point of NUTS, and their vector-Jacobian product (VJP).

They are fixed, copied from the tape, read from a table or solved for. An autoregression's are then
made from those, as in `FieldPart.weights`.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from qlbayes.bayes.nuts.table import interpolate, interpolate_vjp
from qlbayes.jit import inner
from qlbayes.spatial.kernel import Form
from qlbayes.spatial.vecchia.neighbours import Neighbours
from qlbayes.spatial.vecchia.regressions import JITTER, batch_size, factorise, factorise_vjp

FIXED, COPIED, TABULATED, SOLVED = range(4)
SOURCE = np.dtype(
    [
        ("kind", int),
        ("first", int),  # of its weights in space, among those of all terms
        ("size", int),
        ("stride", int),  # of one regression
        ("part", int),  # 1 for a fading field, which has its own table or regressions; else 0
        ("arguments", int),  # the first slot of its weights, table positions or kernel arguments
        ("gaps", int),  # how many its autoregression has
        ("autoregression", int),  # the first slot of their r and sqrt(1 - r²)
    ]
)
SHAPE_PIECES = 4096  # a cubic spline of a correlation then errs by less than JITTER
# `slopes` is that of the correlation in each kernel argument.
LAG = np.dtype([(name, float) for name in ("dx", "dy", "steps")] + [("slopes", float, (4,))])


class Regressions(NamedTuple):
    """Those that are solved at every gradient, in batches; see `vecchia.regressions`."""

    lags: np.ndarray  # the distinct ones
    lag: np.ndarray  # (batch, pair, regression); a pair with padding has the one after the last
    shape: np.ndarray  # cubic pieces of the correlation in s = sqrt(h) / (1 + sqrt(h))
    p: float  # of the L_p metric
    # Room to work in, which each chain needs for itself.
    correlations: np.ndarray
    packed: np.ndarray
    pivots: np.ndarray  # one more batch than there are, for the VJP

    @classmethod
    def of(cls, neighbours: Neighbours, form: Form) -> "Regressions":
        n, m = neighbours.conditioning.shape
        batches = math.ceil(len(neighbours.examples) / batch_size(m))
        size = 8 * math.ceil(len(neighbours.examples) / batches / 8)  # whole vectors
        examples = np.resize(neighbours.examples, batches * size)
        members = np.column_stack([neighbours.conditioning[examples], examples]).astype(int)
        later, earlier = np.tril_indices(m + 1, -1)
        codes = members[:, later] * (n + 1) + members[:, earlier]
        codes, pair = np.unique(codes, return_inverse=True)
        one, other = np.divmod(codes, n + 1)
        is_real = (one < n) & (other < n)
        gaps = neighbours.points[one[is_real]] - neighbours.points[other[is_real]]
        gaps[:, 2] = np.abs(gaps[:, 2])
        rounded = (gaps / np.abs(gaps).max(axis=0).clip(1e-300)).round(12)  # a lattice repeats them
        _, distinct, which = np.unique(rounded, return_index=True, return_inverse=True, axis=0)
        lags = np.zeros(len(distinct), LAG)
        lags["dx"], lags["dy"], lags["steps"] = gaps[distinct].T
        lag_of_pair = np.full(len(codes), len(lags), np.uint32)
        lag_of_pair[is_real] = which.ravel()
        lag = np.ascontiguousarray(lag_of_pair[pair].reshape(batches, size, -1).transpose(0, 2, 1))
        room = np.zeros(len(lags) + 1), np.zeros(lag.shape), np.zeros((batches + 1, m + 1, size))
        return cls(lags, lag, _shape_pieces(form), float(form.p), *room)

    def for_one_chain(self) -> "Regressions":
        names = "lags", "correlations", "packed", "pivots"
        return self._replace(**{name: getattr(self, name).copy() for name in names})


@cache
def _shape_pieces(form: Form) -> np.ndarray:
    """Highest power first. The knots reach every distance, so no tail is cut off."""
    s = np.linspace(0, 1, SHAPE_PIECES + 1)
    values = np.append(form.shape((s[:-1] / (1 - s[:-1])) ** 2), 0)
    return np.ascontiguousarray(CubicSpline(s, values).c.T)


@inner
def fill_weights(
    source: Any, tape: np.ndarray, tables: Any, solved: Any, is_sd: np.ndarray, all_: np.ndarray
) -> None:
    """Fill in one term's, among `all_` the weights. `solved` is None unless a term needs it."""
    size = source.size
    weights = all_[source.first :]
    arguments = tape[source.arguments :]
    if source.kind == COPIED:
        for k in range(size):
            weights[k] = arguments[k].value
    elif source.kind == TABULATED:
        x, y = arguments[0].value, arguments[1].value
        interpolate(tables[source.part], source.stride, x, y, weights[:size])
    elif solved is not None and source.kind == SOLVED:
        _solve(solved[source.part], arguments, weights[:size])
    is_sd = is_sd[source.first :]
    for gap in range(source.gaps):
        r = tape[source.autoregression + 2 * gap].value
        fresh = tape[source.autoregression + 2 * gap + 1].value
        over_time = weights[(1 + 2 * gap) * size :]
        for k in range(size):
            over_time[2 * k] = fresh * weights[k] if is_sd[k] else weights[k]
            over_time[2 * k + 1] = r if is_sd[k] else -r * weights[k]


@inner
def fill_weights_vjp(
    source: Any,
    tape: np.ndarray,
    tables: Any,
    solved: Any,
    is_sd: np.ndarray,
    all_: np.ndarray,
    d_all: np.ndarray,
) -> None:
    """Adds to the tape's adjoints."""
    size = source.size
    weights, d_weights = all_[source.first :], d_all[source.first :]
    is_sd = is_sd[source.first :]
    for gap in range(source.gaps):
        r, fresh = tape[source.autoregression + 2 * gap], tape[source.autoregression + 2 * gap + 1]
        d_over_time = d_weights[(1 + 2 * gap) * size :]
        d_r = d_fresh = 0.0
        for k in range(size):
            d_now, d_past = d_over_time[2 * k], d_over_time[2 * k + 1]
            d_weights[k] += fresh.value * d_now if is_sd[k] else d_now - r.value * d_past
            d_r += d_past if is_sd[k] else -d_past * weights[k]
            d_fresh += d_now * weights[k] if is_sd[k] else 0.0
        r.adjoint += d_r
        fresh.adjoint += d_fresh
    arguments = tape[source.arguments :]
    if source.kind == COPIED:
        for k in range(size):
            arguments[k].adjoint += d_weights[k]
    elif source.kind == TABULATED:
        x, y = arguments[0], arguments[1]
        x.adjoint, y.adjoint = interpolate_vjp(
            tables[source.part], source.stride, x.value, y.value, weights[:size], d_weights[:size]
        )
    elif solved is not None and source.kind == SOLVED:
        _solve_vjp(solved[source.part], arguments, d_weights[:size])


@inner
def _solve(regressions: Regressions, arguments: np.ndarray, weights: np.ndarray) -> None:
    lags, lag, shape, p, correlations, packed, pivots = regressions
    _correlate(lags, shape, p, arguments, correlations)
    _, pairs, size = packed.shape
    stride = pivots.shape[1]
    for batch in range(len(packed)):
        for pair in range(pairs):
            for s in range(size):
                packed[batch, pair, s] = correlations[lag[batch, pair, s]]
        for j in range(stride):
            for s in range(size):
                pivots[batch, j, s] = 1 + JITTER
        factorise(packed[batch], pivots[batch])
        for s in range(size):
            row = weights[(batch * size + s) * stride :]
            if len(row):  # the last batch is filled up with repeats
                row[0] = 1 / pivots[batch, stride - 1, s]
                for j in range(1, stride):
                    row[j] = packed[batch, pairs - stride + j, s]


@inner
def _solve_vjp(regressions: Regressions, arguments: np.ndarray, d_weights: np.ndarray) -> None:
    lags, lag, _, _, d_correlations, packed, pivots = regressions
    _, pairs, size = packed.shape
    stride = pivots.shape[1]
    d = pivots[len(packed)]
    for k in range(len(d_correlations)):
        d_correlations[k] = 0.0
    for batch in range(len(packed)):
        for s in range(size):
            row = d_weights[(batch * size + s) * stride :]
            for j in range(stride):
                d[j - 1, s] = row[j] if len(row) else 0.0  # the SD's goes last
        factorise_vjp(packed[batch], pivots[batch], d)
        for pair in range(pairs):
            for s in range(size):
                d_correlations[lag[batch, pair, s]] += packed[batch, pair, s]
    for argument in range(4):
        total = 0.0
        for k in range(len(lags)):
            total += d_correlations[k] * lags[k].slopes[argument]
        arguments[argument].adjoint = total


@inner
def _correlate(
    lags: np.ndarray, shape: np.ndarray, p: float, arguments: np.ndarray, correlations: np.ndarray
) -> None:
    """``shape(h) * carryover**steps`` at each lag, with its slopes; and then a 0."""
    first, second, carryover = arguments[0].value, arguments[1].value, arguments[3].value
    degree = math.pi / 180
    cos, sin = math.cos(arguments[2].value * degree), math.sin(arguments[2].value * degree)
    correlations[len(lags)] = 0.0
    for k in range(len(lags)):
        lag = lags[k]
        along = (cos * lag.dx + sin * lag.dy) / first
        across = (cos * lag.dy - sin * lag.dx) / second
        h, h_along, h_across = _distance(along, across, p)
        root = math.sqrt(h)
        s = 1 - 1 / (1 + root)
        piece = int(s * SHAPE_PIECES) if 0 < s < 1 else 0 if s < 1 else SHAPE_PIECES - 1
        t = s - piece / SHAPE_PIECES
        cubic, square, linear = shape[piece, 0], shape[piece, 1], shape[piece, 2]
        faded = carryover**lag.steps if lag.steps > 0 else 1.0
        correlations[k] = faded * (((cubic * t + square) * t + linear) * t + shape[piece, 3])
        in_s = faded * ((3 * cubic * t + 2 * square) * t + linear)
        in_h = in_s * (1 - s) * (1 - s) / (2 * root) if h > 0 else 0.0
        turning = h_along * across * second / first - h_across * along * first / second
        lag.slopes[0] = -in_h * h_along * along / first
        lag.slopes[1] = -in_h * h_across * across / second
        lag.slopes[2] = in_h * turning * degree
        lag.slopes[3] = correlations[k] * lag.steps / carryover if carryover > 0 else 0.0


@inner
def _distance(a: float, b: float, p: float) -> tuple[float, float, float]:
    """The L_p length of (a, b), and its slopes in each."""
    if a == 0 and b == 0:
        return 0.0, 0.0, 0.0
    if p == 2:
        h = math.sqrt(a * a + b * b)
        return h, a / h, b / h
    longer, shorter = (abs(a), abs(b)) if abs(a) > abs(b) else (abs(b), abs(a))
    h = longer * (1 + (shorter / longer) ** p) ** (1 / p)
    return h, math.copysign((abs(a) / h) ** (p - 1), a), math.copysign((abs(b) / h) ** (p - 1), b)
