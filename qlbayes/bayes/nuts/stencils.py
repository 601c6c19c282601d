"""A field's stencils at given kernel parameters, and their reverse-mode derivatives.

A stencil is a node's weights on its parents, then the log SD of its step from their weighted
sum. If K holds the parents' correlations with each other and k theirs with the node, the weights
are ``w = inv(K) k`` and the step's variance is ``1 - k'w`` (Vecchia 1988).

They are read from a table where that is small enough, and otherwise computed afresh.
"""

from typing import NamedTuple

import numpy as np

from qlbayes.bayes.nuts.loops import loop

# The places in a vector of kernel parameters. With one range, the first two are equal.
FIRST_RANGE, SECOND_RANGE, ANGLE, CARRYOVER = range(4)
KERNEL_SIZE = 4
SLOT, FIRST_KNOT, KNOT_GAP, KNOTS = range(4)  # the columns of `Source.axes`
JITTER = 1e-9  # keeps smooth kernels and nearly equal sites invertible
SHAPE_KNOTS = 512  # in each unit of sqrt(distance / range); a cubic then errs by less than JITTER


class Source(NamedTuple):
    """Where a layer's stencils come from. The parts that are not used are empty."""

    width: int  # of a stencil in space
    # A table: cubic B-spline coefficients over log range and the logit of the carryover.
    axes: np.ndarray
    table: np.ndarray
    # Or what is needed to compute them.
    lags: np.ndarray  # distinct (dx, dy, steps of time) among a node and its parents
    pairs: np.ndarray  # as in `Graph`
    shape: np.ndarray  # cubic pieces of the correlation in sqrt(distance / range)
    metric: float
    # For a fading field with a node at every site and time: the distinct gaps between times.
    gaps: np.ndarray


class Found(NamedTuple):
    """Stencils, with what their derivative needs."""

    stencils: np.ndarray
    in_space: np.ndarray
    factors: np.ndarray  # the Cholesky factors of stencils that were computed
    slopes: np.ndarray  # of each lag's correlation, in each kernel parameter


@loop
def find(source: Source, kernel: np.ndarray) -> Found:
    """The stencils at this vector of kernel parameters."""
    if len(source.table):
        in_space = _interpolate(source, kernel)
        factors = np.empty((0, 0, 0))
        slopes = np.empty((0, KERNEL_SIZE))
    else:
        correlations, slopes = _correlations(source, kernel)
        factors = np.empty(source.pairs.shape)
        in_space = condition(correlations, source.pairs, source.width - 1, factors)
    if len(source.gaps):
        over_time = _over_time(in_space, source.gaps, kernel[CARRYOVER])
        return Found(over_time, in_space, factors, slopes)
    return Found(in_space, in_space, factors, slopes)


@loop
def find_back(
    source: Source, kernel: np.ndarray, found: Found, d_stencils: np.ndarray, d_kernel: np.ndarray
) -> None:
    """Adds to `d_kernel`."""
    if len(source.gaps):
        d_stencils = _over_time_back(found.in_space, source.gaps, kernel, d_stencils, d_kernel)
    if len(source.table):
        _interpolate_back(source, kernel, d_stencils, d_kernel)
        return
    d_correlations = np.zeros(len(source.lags) + 2)
    _condition_back(source.pairs, found, d_stencils, d_correlations)
    for lag in range(len(source.lags)):
        for slot in range(KERNEL_SIZE):
            d_kernel[slot] += d_correlations[lag] * found.slopes[lag, slot]


@loop
def _over_time(in_space: np.ndarray, gaps: np.ndarray, carryover: float) -> np.ndarray:
    """The stencils of ``f(t) = r f(t - gap) + sqrt(1 - r**2) g(t)``, with ``r = carryover**gap``.

    Each g(t) is a new field in space. The parents are the site's neighbours now, the same a gap
    ago, and the site itself a gap ago. The first time has an infinite gap.
    """
    m = in_space.shape[1] - 1
    stencils = np.empty((len(gaps) * len(in_space), 2 * m + 2))
    for g in range(len(gaps)):
        r = carryover ** gaps[g]
        log_fresh = np.log1p(-r * r) / 2
        for s in range(len(in_space)):
            row = g * len(in_space) + s
            for j in range(m):
                stencils[row, j] = in_space[s, j]
                stencils[row, m + j] = -r * in_space[s, j]
            stencils[row, 2 * m] = r
            stencils[row, 2 * m + 1] = in_space[s, m] + log_fresh
    return stencils


@loop
def _over_time_back(
    in_space: np.ndarray,
    gaps: np.ndarray,
    kernel: np.ndarray,
    d_stencils: np.ndarray,
    d_kernel: np.ndarray,
) -> np.ndarray:
    m = in_space.shape[1] - 1
    d_in_space = np.zeros(in_space.shape)
    for g in range(len(gaps)):
        r = kernel[CARRYOVER] ** gaps[g]
        d_r = 0.0
        for s in range(len(in_space)):
            row = g * len(in_space) + s
            for j in range(m):
                d_in_space[s, j] += d_stencils[row, j] - r * d_stencils[row, m + j]
                d_r -= d_stencils[row, m + j] * in_space[s, j]
            d_in_space[s, m] += d_stencils[row, 2 * m + 1]
            d_r += d_stencils[row, 2 * m] - d_stencils[row, 2 * m + 1] * r / (1 - r * r)
        if r > 0:
            d_kernel[CARRYOVER] += d_r * gaps[g] * r / kernel[CARRYOVER]
    return d_in_space


@loop
def _around(axes: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table's rows around `kernel`, their weights, and the weights' slopes along each axis.

    The weights are products of uniform cubic B-splines. Past the ends, the end value is used.
    """
    count = 1 << 2 * len(axes)
    rows = np.zeros(count, np.int64)
    weights = np.ones(count)
    slopes = np.ones((count, len(axes)))
    for axis in range(len(axes)):
        value = kernel[int(axes[axis, SLOT])]
        rest = 1 - value if axes[axis, SLOT] == CARRYOVER else 1.0  # a logit, or else a log
        position = (np.log(value / rest) - axes[axis, FIRST_KNOT]) / axes[axis, KNOT_GAP]
        last = axes[axis, KNOTS] - 1
        rate = 1 / (axes[axis, KNOT_GAP] * value * rest) if 0 < position < last else 0.0
        position = min(position, last) if position > 0 else 0.0  # also for NaN
        cell = min(np.floor(position), last - 1)
        for k in range(count):
            j = (k >> 2 * axis) & 3
            t = position - cell + 1 - j  # from the spline's centre
            outer = 2 - abs(t)
            inner = max(1 - abs(t), 0.0)
            weight = (outer * outer * outer - 4 * inner * inner * inner) / 6
            slope = (2 * inner * inner - outer * outer / 2) * (rate if t > 0 else -rate)
            rows[k] = rows[k] * int(last + 3) + int(cell) + j
            weights[k] *= weight
            for other in range(len(axes)):
                slopes[k, other] *= slope if other == axis else weight
    return rows, weights, slopes


@loop
def _interpolate(source: Source, kernel: np.ndarray) -> np.ndarray:
    table = source.table
    rows, weights, _ = _around(source.axes, kernel)
    flat = np.zeros(table.shape[1])
    if len(rows) == 1:  # nothing varies
        for i in range(len(flat)):
            flat[i] = table[0, i]
    for k in range(0, len(rows) - 3, 4):  # four rows a pass, to write less often
        a, b, c, d = table[rows[k]], table[rows[k + 1]], table[rows[k + 2]], table[rows[k + 3]]
        wa, wb, wc, wd = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for i in range(len(flat)):
            flat[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
    return flat.reshape((len(flat) // source.width, source.width))


@loop
def _interpolate_back(
    source: Source, kernel: np.ndarray, d_stencils: np.ndarray, d_kernel: np.ndarray
) -> None:
    rows, _, slopes = _around(source.axes, kernel)
    d_flat = d_stencils.reshape(d_stencils.size)
    for k in range(len(rows)):
        row = source.table[rows[k]]
        d_weight = 0.0
        for i in range(len(row)):
            d_weight += d_flat[i] * row[i]
        for axis in range(len(source.axes)):
            d_kernel[int(source.axes[axis, SLOT])] += d_weight * slopes[k, axis]


@loop
def _correlations(source: Source, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``shape(h) * carryover**steps`` at each lag, then a 0 and a 1; and its slopes."""
    lags = source.lags
    shape = source.shape
    first, second = kernel[FIRST_RANGE], kernel[SECOND_RANGE]
    degree = np.pi / 180
    cos, sin = np.cos(kernel[ANGLE] * degree), np.sin(kernel[ANGLE] * degree)
    correlations = np.zeros(len(lags) + 2)
    correlations[-1] = 1
    slopes = np.zeros((len(lags), KERNEL_SIZE))
    for lag in range(len(lags)):
        along = (cos * lags[lag, 0] + sin * lags[lag, 1]) / first
        across = (cos * lags[lag, 1] - sin * lags[lag, 0]) / second
        h, h_along, h_across = _distance(along, across, source.metric)
        root = np.sqrt(h)
        if not root * SHAPE_KNOTS < len(shape):  # too far to be correlated
            continue
        piece = int(root * SHAPE_KNOTS)
        t = root - piece / SHAPE_KNOTS
        cubic, square, linear = shape[piece, 0], shape[piece, 1], shape[piece, 2]
        steps = lags[lag, 2]
        faded = kernel[CARRYOVER] ** steps if steps > 0 else 1.0
        correlations[lag] = faded * (((cubic * t + square) * t + linear) * t + shape[piece, 3])
        if steps > 0:
            slopes[lag, CARRYOVER] = correlations[lag] * steps / kernel[CARRYOVER]
        if h > 0:
            in_h = faded * ((3 * cubic * t + 2 * square) * t + linear) / (2 * root)
            slopes[lag, FIRST_RANGE] = -in_h * h_along * along / first
            slopes[lag, SECOND_RANGE] = -in_h * h_across * across / second
            turning = h_along * across * second / first - h_across * along * first / second
            slopes[lag, ANGLE] = in_h * turning * degree
    return correlations, slopes


@loop
def _distance(a: float, b: float, p: float) -> tuple[float, float, float]:
    """The L_p length of (a, b), and its slopes in each."""
    if p == 2:
        h = np.sqrt(a * a + b * b)
        return h, a / h, b / h
    longer = max(abs(a), abs(b))
    if longer == 0:
        return 0.0, 0.0, 0.0
    h = longer * (1 + (min(abs(a), abs(b)) / longer) ** p) ** (1 / p)
    return h, np.sign(a) * (abs(a) / h) ** (p - 1), np.sign(b) * (abs(b) / h) ** (p - 1)


@loop
def condition(
    correlations: np.ndarray, pairs: np.ndarray, m: int, factors: np.ndarray
) -> np.ndarray:
    """Stencils of `m` parents, from the correlation at each lag.

    Each is found from the Cholesky factor L of the correlations of the parents and the node,
    whose last row is ``inv(L) k`` and then the step's SD. `factors` is filled with each L,
    packed by rows, with the reciprocal of its diagonal; if it has one entry, that is reused.
    """
    lanes = pairs.shape[2]
    stencils = np.empty((len(pairs) * lanes, m + 1))
    work = np.empty((m + 1, lanes))
    total = np.empty(lanes)
    for batch in range(len(pairs)):
        low = factors[batch % len(factors)]
        for j in range(m + 1):
            row = j * (j + 1) // 2
            for k in range(j + 1):
                other = k * (k + 1) // 2
                lag = pairs[batch, row + k]
                for s in range(lanes):
                    total[s] = correlations[lag[s]]
                _subtract_products(total, low[row : row + k], low[other : other + k])
                if k < j:
                    for s in range(lanes):
                        low[row + k, s] = total[s] * low[other + k, s]
                else:
                    for s in range(lanes):
                        low[row + k, s] = 1 / np.sqrt(max(total[s] + JITTER, JITTER))
        last = m * (m + 1) // 2
        for j in range(m + 1):
            for s in range(lanes):
                work[j, s] = low[last + j, s]
        _solve_upper(low, work, m)
        for s in range(lanes):
            for j in range(m):
                stencils[batch * lanes + s, j] = work[j, s]
            stencils[batch * lanes + s, m] = -np.log(work[m, s])
    return stencils


@loop
def _subtract_products(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """``total -= (a * b).sum(axis=0)``, four rows a pass, to write less often."""
    whole = len(a) - len(a) % 4
    for q in range(0, whole, 4):
        for s in range(len(total)):
            first = a[q, s] * b[q, s] + a[q + 1, s] * b[q + 1, s]
            total[s] -= first + a[q + 2, s] * b[q + 2, s] + a[q + 3, s] * b[q + 3, s]
    for q in range(whole, len(a)):
        for s in range(len(total)):
            total[s] -= a[q, s] * b[q, s]


@loop
def _condition_back(
    pairs: np.ndarray, found: Found, d_stencils: np.ndarray, d_correlations: np.ndarray
) -> None:
    """With ``a = inv(K) d_w - d_variance w``: ``d_k = a - d_variance w`` and ``d_K = -a w'``."""
    m = d_stencils.shape[1] - 1
    last = m * (m + 1) // 2
    lanes = pairs.shape[2]
    a, w = np.empty((m, lanes)), np.empty((m, lanes))
    for batch in range(len(pairs)):
        low = found.factors[batch]
        for s in range(lanes):
            for j in range(m):
                a[j, s] = d_stencils[batch * lanes + s, j]
                w[j, s] = found.in_space[batch * lanes + s, j]
        _solve_lower(low, a, m)
        _solve_upper(low, a, m)
        for s in range(lanes):
            d_variance = d_stencils[batch * lanes + s, m] * low[last + m, s] ** 2 / 2
            for j in range(m):
                a[j, s] -= d_variance * w[j, s]
                d_correlations[pairs[batch, last + j, s]] += a[j, s] - d_variance * w[j, s]
        for j in range(m):
            for k in range(j):
                lag = pairs[batch, j * (j + 1) // 2 + k]
                for s in range(lanes):
                    d_correlations[lag[s]] -= a[j, s] * w[k, s] + a[k, s] * w[j, s]


@loop
def _solve_lower(low: np.ndarray, x: np.ndarray, m: int) -> None:
    """Replaces the first `m` rows of x by ``inv(L) x``, in each lane."""
    lanes = x.shape[1]
    total = np.empty(lanes)
    for j in range(m):
        row = j * (j + 1) // 2
        for s in range(lanes):
            total[s] = x[j, s]
        _subtract_products(total, low[row : row + j], x)
        for s in range(lanes):
            x[j, s] = total[s] * low[row + j, s]


@loop
def _solve_upper(low: np.ndarray, x: np.ndarray, m: int) -> None:
    """Replaces the first `m` rows of x by ``inv(L') x``, in each lane."""
    lanes = x.shape[1]
    total = np.empty(lanes)
    for k in range(m - 1, -1, -1):
        for s in range(lanes):
            total[s] = x[k, s]
        for j in range(k + 1, m):
            entry = j * (j + 1) // 2 + k
            for s in range(lanes):
                total[s] -= low[entry, s] * x[j, s]
        for s in range(lanes):
            x[k, s] = total[s] * low[k * (k + 1) // 2 + k, s]
