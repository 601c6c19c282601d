"""Partial non-centring: the compiled passes from a term's z to its values u, and their VJPs.

Each node is built from its approximate posterior given the earlier nodes and terms, so z is nearly
standard normal whether the data are weak or strong (Papaspiliopoulos, Roberts and Sköld 2007).
The data are the pilot's normal pseudo-observations. They add

    shift * u - precision * u² / 2 - u * (cross @ u[conditioning set])

to a node's log density. docs/models.md has the formulas. ``f_vjp`` is the vector-Jacobian product
of ``f``, and ``d_x`` is the derivative of the log density in ``x``.
"""

import math
from typing import Any

import numpy as np

from qlbayes.jit import in_place, inner


def _record(kind: type, *names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names]


TERM = np.dtype(
    _record(int, "first", "stop", "first_component", "stop_component")  # its nodes and components
    + _record(int, "sd", "noise", "yielded", "widening")  # slots of its `Derived`
    + _record(bool, "passes_up", "yields")
    + _record(float, "mean_residual", "mean_z")  # kept for the VJP
)
NODE = np.dtype(
    # Its conditioning set among all `members`, and its place among all weights.
    _record(np.uint64, "start", "size", "sd_at", "first_weight")
    + _record(float, "precision", "shift")  # of the pseudo-observations of its own rows
    + _record(float, "later_precision")  # passed up from later nodes
    + _record(float, "pilot_damping")  # the share of its own precision that noise leaves
    + _record(float, "averaging")  # its weight in the mean residual of a term that yields it
    + _record(int, "component")  # with which it sums to zero, or -1
    # If it has just one yes/no trial: 1 for an event and -1 for none; else 0. The chance of the
    # event is about Phi(probit_offset + probit_slope * predictor[row]).
    + _record(float, "sign", "probit_offset")
    + _record(np.uint64, "row")
    # Kept for the VJP.
    + _record(float, "mean", "score", "damping", "spread", "skewed", "innovation", "earlier")
    + _record(float, "skewed_z", "skewed_mean", "skewed_sd", "log_z", "log_mean", "log_sd")
)
COMPONENT = np.dtype(
    _record(float, "size", "precision")
    + _record(np.uint64, "sd_at")  # of its first node
    + _record(float, "total", "misfit")  # kept for the VJP
)

# In `_skew`, phi / Phi is softplus(AT_0 - STEEPNESS t) / STEEPNESS: its value and slope at 0.
AT_0 = 0.562
STEEPNESS = 1.27
# sqrt(BEND + z²) bends like a parabola over the bulk of z, but its slope stays below 1.
BEND = 4.0
MEAN_BEND = 2.22  # its mean


@inner
def build(
    term: Any,
    nodes: np.ndarray,
    members: np.ndarray,
    cross: np.ndarray,
    weights: np.ndarray,
    tape: np.ndarray,
    dispersion: float,
    probit_slope: float,
    predictor: np.ndarray,
    residual: np.ndarray,
    later_shift: np.ndarray,
    z: np.ndarray,
    u: np.ndarray,
) -> float:
    """Fill in u. Gives the log of its prior density times the Jacobian.

    A node is the weighted sum of its set, plus s e, where e is standard normal a priori. With data
    of precision P and score g, the posterior of e has the mean ``s g / (1 + s² P)`` and the
    variance ``1 / (1 + s² P)``; z says how many SDs e lies from that mean.
    """
    sd, noise = tape[term.sd].value, tape[term.noise].value
    widened = (tape[term.widening].value - 1) * term.mean_z
    log_density = 0.0
    jacobian = tape[term.widening].value
    for i in range(term.first, term.stop):
        node = nodes[i]
        mean = drag = 0.0
        for j in range(node.size):
            value = u[members[node.start + j]]
            mean += weights[node.first_weight + j] * value
            drag += cross[node.start + j] * value
        damping = 0.0 if node.sign else 1 / (dispersion + node.precision * noise)
        precision = node.later_precision + damping * node.precision
        score = later_shift[i] + damping * residual[i] - drag - precision * mean
        s = sd * weights[node.sd_at]
        shrink = 1 / (1 + s * s * precision)
        spread = math.sqrt(shrink)
        centre = s * score * shrink
        skewed = z[i] + widened
        if node.sign:
            node.earlier = predictor[node.row]
            before = node.probit_offset + probit_slope * (node.earlier + mean + s * centre)
            scale = probit_slope * s * spread
            skewed = node.sign * _skew(node.sign * skewed, node.sign * before, scale, node)
            jacobian *= node.skewed_z
        innovation = centre + spread * skewed
        u[i] = mean + s * innovation
        log_density -= innovation * innovation / 2
        jacobian *= spread
        if jacobian < 1e-100:  # one logarithm serves many nodes
            log_density += math.log(jacobian)
            jacobian = 1.0
        node.mean, node.score, node.damping = mean, score, damping
        node.spread, node.skewed, node.innovation = spread, skewed, innovation
    return log_density + math.log(jacobian)


@inner
def build_vjp(
    term: Any,
    nodes: np.ndarray,
    members: np.ndarray,
    cross: np.ndarray,
    weights: np.ndarray,
    tape: np.ndarray,
    probit_slope: float,
    residual: np.ndarray,
    u: np.ndarray,
    d_u: np.ndarray,
    d_weights: np.ndarray,
    d_predictor: np.ndarray,
    d_residual: np.ndarray,
    d_later_shift: np.ndarray,
    d_z: np.ndarray,
) -> tuple[float, float]:
    """Gives the derivatives in the dispersion and the probit slope."""
    sd = tape[term.sd].value
    d_sd = d_noise = d_dispersion = d_slope = 0.0
    for i in range(term.stop - 1, term.first - 1, -1):
        node = nodes[i]
        unit, score, spread = weights[node.sd_at], node.score, node.spread
        precision = node.later_precision + node.damping * node.precision
        s = sd * unit
        shrink = spread * spread

        d_centre = d_u[i] * s - node.innovation
        d_skewed = d_centre * spread
        d_z[i] = d_skewed
        d_log_spread = d_skewed * node.skewed + 1
        d_s = d_u[i] * node.innovation
        d_mean = d_u[i]
        if node.sign:
            centre = s * score * shrink
            d_z[i] = d_skewed * node.skewed_z + node.sign * node.log_z
            d_before = d_skewed * node.skewed_mean + node.sign * node.log_mean
            d_scale = node.sign * d_skewed * node.skewed_sd + node.log_sd
            d_slope += d_before * (node.earlier + node.mean + s * centre) + d_scale * s * spread
            d_predictor[node.row] += probit_slope * d_before
            d_mean += probit_slope * d_before
            d_centre += probit_slope * d_before * s
            d_s += probit_slope * (d_before * centre + d_scale * spread)
            d_log_spread += probit_slope * d_scale * s * spread
        d_ratio = -shrink * (d_centre * s * score * shrink + d_log_spread / 2)  # in s² P
        d_score = d_centre * s * shrink
        d_s += d_centre * score * shrink + 2 * d_ratio * s * precision
        d_precision = d_ratio * s * s - d_score * node.mean
        d_mean -= precision * d_score
        for j in range(node.size):
            member = members[node.start + j]
            d_weights[node.first_weight + j] += d_mean * u[member]
            d_u[member] += d_mean * weights[node.first_weight + j] - d_score * cross[node.start + j]

        d_later_shift[i] = d_score
        d_residual[i] += d_score * node.damping
        d_inverse = -(d_precision * node.precision + d_score * residual[i]) * node.damping**2
        d_dispersion += d_inverse
        d_noise += d_inverse * node.precision
        d_sd += d_s * unit
        d_weights[node.sd_at] += d_s * sd
    tape[term.sd].adjoint += d_sd
    tape[term.noise].adjoint += d_noise
    return d_dispersion, d_slope


@inner
def _skew(z: float, mean: float, sd: float, node: Any) -> float:
    """A standard normal x given that ``mean + sd x + another > 0``, as a function of z.

    With t = mean / sqrt(1 + sd²), d = sd / sqrt(1 + sd²) and r(t) = phi(t) / Phi(t), x is skew
    normal with the cumulants ``d r``, ``1 + d² r'`` and ``d³ r''``. This comes near those three.
    The node gets the slopes of x and of ``log(dx / dz)``. Here ``a_t`` is the slope of a in t.
    """
    per_total = 1 / math.sqrt(1 + sd * sd)
    t, d = mean * per_total, sd * per_total
    argument = AT_0 - STEEPNESS * t
    small = math.exp(-abs(argument))
    r = ((argument if argument > 0 else 0.0) + math.log(1 + small)) / STEEPNESS
    fall = (1.0 if argument > 0 else small) / (1 + small)  # -r'
    variance = 1 - d * d * fall
    width = math.sqrt(variance)
    lean = d * d * d * fall * (1 - fall) / variance  # follows the skewness, and stays below 1
    root = math.sqrt(BEND + z * z)
    bent = z + lean * (root - MEAN_BEND)

    fall_t = -STEEPNESS * fall * (1 - fall)
    log_width_t = -d * d * fall_t / variance / 2
    log_width_d = -d * fall / variance
    lean_t = d * d * d * (1 - 2 * fall) * fall_t / variance - 2 * lean * log_width_t
    lean_d = 3 * d * d * fall * (1 - fall) / variance - 2 * lean * log_width_d
    bent_z = 1 + lean * z / root
    x_t = -d * fall + width * (bent * log_width_t + (root - MEAN_BEND) * lean_t)
    x_d = r + width * (bent * log_width_d + (root - MEAN_BEND) * lean_d)
    log_t = log_width_t + lean_t * z / (root * bent_z)
    log_d = log_width_d + lean_d * z / (root * bent_z)
    t_sd, d_sd = -t * d * per_total, per_total * per_total * per_total
    node.skewed_z, node.log_z = width * bent_z, lean * BEND / (root * root * root * bent_z)
    node.skewed_mean, node.log_mean = x_t * per_total, log_t * per_total
    node.skewed_sd, node.log_sd = x_t * t_sd + x_d * d_sd, log_t * t_sd + log_d * d_sd
    return d * r + width * bent


@in_place
def pass_up_precision(
    start: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    precision: np.ndarray,
    cross: np.ndarray,
    place: np.ndarray,
) -> None:
    """Add to each node's `precision` and `cross` what the data at later nodes say of it.

    This is `vecchia.factors.Pattern.absorb` for sets of any size. `place` is zeros, to work in.
    """
    for i in range(len(variance) - 1, -1, -1):
        if precision[i] < 0:  # the dropped entries can leave it so
            precision[i] = 0.0
        own, v = precision[i], variance[i]
        shrink = 1 / (1 + v * own)
        for j in range(start[i], start[i + 1]):
            place[members[j]] = j + 1
        for j in range(start[i], start[i + 1]):
            x, y = (own * weights[j] + cross[j]) * shrink, (weights[j] - v * cross[j]) * shrink
            precision[members[j]] += weights[j] * x + cross[j] * y
            for entry in range(start[members[j]], start[members[j] + 1]):
                k = place[members[entry]] - 1
                if k >= start[i] and k < start[i + 1]:
                    cross[entry] += weights[k] * x + cross[k] * y


@inner
def pass_up(
    term: Any,
    nodes: np.ndarray,
    members: np.ndarray,
    passing: np.ndarray,
    residual: np.ndarray,
    later_shift: np.ndarray,
) -> None:
    """Each node passes its residual, and all it has received, to its set."""
    for i in range(term.stop - 1, term.first - 1, -1):
        node = nodes[i]
        total = node.pilot_damping * residual[i] + later_shift[i]
        for j in range(node.start, node.start + node.size):
            later_shift[members[j]] += passing[j] * total


@inner
def pass_up_vjp(
    term: Any,
    nodes: np.ndarray,
    members: np.ndarray,
    passing: np.ndarray,
    d_residual: np.ndarray,
    d_later_shift: np.ndarray,
) -> None:
    for i in range(term.first, term.stop):
        node = nodes[i]
        total = 0.0
        for j in range(node.start, node.start + node.size):
            total += passing[j] * d_later_shift[members[j]]
        d_residual[i] += node.pilot_damping * total
        d_later_shift[i] += total


@inner
def yield_mean(
    term: Any, nodes: np.ndarray, tape: np.ndarray, z: np.ndarray, residual: np.ndarray
) -> None:
    """Leave a share of the mean residual to later terms, which can move all levels together."""
    mean_residual = total_z = 0.0
    for i in range(term.first, term.stop):
        mean_residual += nodes[i].averaging * residual[i]
        total_z += z[i]
    for i in range(term.first, term.stop):
        residual[i] -= tape[term.yielded].value * mean_residual * nodes[i].precision
    term.mean_residual, term.mean_z = mean_residual, total_z / (term.stop - term.first)


@inner
def yield_mean_vjp(
    term: Any, nodes: np.ndarray, tape: np.ndarray, d_z: np.ndarray, d_residual: np.ndarray
) -> None:
    yielded, widening = tape[term.yielded], tape[term.widening]
    d_moved = d_widened = 0.0
    for i in range(term.first, term.stop):
        d_moved -= d_residual[i] * nodes[i].precision
        d_widened += d_z[i]
    for i in range(term.first, term.stop):
        d_residual[i] += d_moved * yielded.value * nodes[i].averaging
        d_z[i] += (widening.value - 1) * d_widened / (term.stop - term.first)
    yielded.adjoint += d_moved * term.mean_residual
    widening.adjoint += d_widened * term.mean_z + 1 / widening.value


@inner
def centre(
    term: Any,
    nodes: np.ndarray,
    components: np.ndarray,
    weights: np.ndarray,
    sd: float,
    residual: np.ndarray,
    built: np.ndarray,
    u: np.ndarray,
) -> float:
    """Fill in u with what was `built`, less the mean of each component.

    That mean is no part of the model, so any density may be given to it. This gives the log of
    the one that `build` nearly draws it from, in place of the flat prior of the first node.
    """
    for k in range(term.first_component, term.stop_component):
        components[k].total = components[k].misfit = 0.0
    for i in range(term.first, term.stop):
        node = nodes[i]
        if node.component >= 0:
            component = components[node.component]
            component.total += built[i]
            component.misfit += node.pilot_damping * (node.precision * built[i] - residual[i])
    for i in range(term.first, term.stop):
        k = nodes[i].component
        u[i] = built[i] - (components[k].total / components[k].size if k >= 0 else 0.0)
    log_density = 0.0
    for k in range(term.first_component, term.stop_component):
        component = components[k]
        log_density += math.log(sd * weights[component.sd_at])
        log_density -= component.misfit * component.misfit / (2 * component.precision)
    return log_density


@inner
def centre_vjp(
    term: Any,
    nodes: np.ndarray,
    components: np.ndarray,
    weights: np.ndarray,
    sd: Any,
    d_u: np.ndarray,
    d_built: np.ndarray,
    d_residual: np.ndarray,
    d_weights: np.ndarray,
) -> None:
    """`sd` is its slot."""
    for k in range(term.first_component, term.stop_component):
        components[k].total = 0.0
        sd.adjoint += 1 / sd.value
        d_weights[components[k].sd_at] += 1 / weights[components[k].sd_at]
    for i in range(term.first, term.stop):
        if nodes[i].component >= 0:
            components[nodes[i].component].total += d_u[i]
    for i in range(term.first, term.stop):
        node = nodes[i]
        d_built[i] = d_u[i]
        if node.component >= 0:
            component = components[node.component]
            d_misfit = -component.misfit / component.precision * node.pilot_damping
            d_built[i] += d_misfit * node.precision - component.total / component.size
            d_residual[i] -= d_misfit
