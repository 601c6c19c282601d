"""The coordinates that a pilot gives the parts of a stack."""

from typing import NamedTuple

import numpy as np

from qlbayes.bayes.nuts import dials, stencils
from qlbayes.bayes.nuts.density import Problem
from qlbayes.bayes.nuts.layer import INDEPENDENT, Layer, Singles
from qlbayes.bayes.nuts.likelihood import LOOPS, NO_LOOP
from qlbayes.bayes.nuts.stack import Part, Stack
from qlbayes.model.model import Model
from qlbayes.model.parameters import Values
from qlbayes.spatial.correlation import ranges_of
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.vecchia.factors import Pattern, sweep

# A latent variance v flattens a yes/no outcome's curve by about sqrt(1 + 1.4 v I), where I is the
# most information that a trial has (Zeger, Liang and Albert 1988). Only the part of v that the
# neighbours cannot see does so unnoticed, hence less than 1.4. It affects only the speed.
FLATTENING = 0.6
PAIRS = 20_000  # of rows, from which a field's mean correlation within levels is estimated
# The SD of a typical node's step, over that of a trial's own noise. Below it one trial hardly
# skews the node, and allowing for that gains no more effective draws than it costs.
LEAST_SKEWED = 1.0


class Pilot(NamedTuple):
    """A Gaussian approximation of the posterior. It shapes the coordinates, never the model."""

    centre: np.ndarray  # of the free unknowns
    root: np.ndarray  # their covariance is ``root.T @ root``
    # Each row acts like a normal observation of ``eta - offset``, with this precision.
    weights: np.ndarray
    response: np.ndarray  # that observation, times its weight
    shift: np.ndarray  # the posterior mean of each z
    slant: np.ndarray = np.empty((0, 0))  # by free parameter, the slope of that mean; or no rows

    @property
    def mean(self) -> np.ndarray:
        """Of NUTS's point."""
        return np.concatenate([np.zeros(len(self.centre)), self.shift])


def steer(stack: Stack, pilot: Pilot) -> tuple[Problem, list[Layer]]:
    """What the density needs, in coordinates that whiten the pilot's posterior."""
    design = stack.model.design
    values = stack.values(pilot.centre)
    kernel = stack.model.field.kernel(values) if stack.model.field else None
    wiring = _wiring(stack, values, kernel, pilot.weights)
    dial = dials.set_dials(wiring, np.array(list(values.values()), dtype=float))
    layers = [_layer(stack, k, kernel, dial, wiring, pilot) for k in range(len(stack.parts))]
    problem = Problem(
        unknowns=stack.unknowns,
        wiring=wiring,
        centre=_plain(pilot.centre),
        root=_plain(pilot.root),
        slant=_plain(pilot.slant),
        columns=_plain(stack.X.T),
        offset=_plain(design.offset),
        y=_plain(design.y),
        trials=_plain(design.trials),
        weights=_plain(pilot.weights),
        family=LOOPS.get((design.family.name, design.family.link), NO_LOOP),
    )
    return problem, layers


def _wiring(
    stack: Stack, values: Values, kernel: Kernel | None, weights: np.ndarray
) -> dials.Wiring:
    parts = stack.parts
    names = stack.names
    shape = len(parts), len(names)
    noise = np.zeros((len(parts), len(parts)))
    rival = np.zeros_like(noise)
    common = np.zeros_like(noise)
    for first, later in zip(*np.triu_indices(len(parts), 1)):
        if parts[first].approximation and parts[later].approximation:
            rival[first, later] = _rivalry(stack.model, kernel)
        else:
            within, between = _mean_correlations(parts[first], parts[later], kernel, weights)
            noise[first, later] = max(within - between, 0)
            common[first, later] = 0 if parts[first].approximation else between
    fixed, origin = _kernel_slots(stack.model, names)
    wiring = dials.Wiring(
        kernel=fixed,
        kernel_from=origin,
        factor=np.array([part.factor for part in parts], dtype=float),
        power=_plain([[p.powers.get(n, 0) for n in names] for p in parts], int).reshape(shape),
        rest_power=_plain([[p.rest_powers.get(n, 0) for n in names] for p in parts], int).reshape(
            shape
        ),
        noise=noise,
        rival=rival,
        common=common,
        levels=_plain([len(part) for part in parts]),
        data_variance=_plain([len(part) / weights.sum() for part in parts]),
        level=1.0,
        roughness=np.zeros(len(parts)),
        spatial=np.array([0.5 if part.approximation else 0.0 for part in parts]),
    )
    return _with_stretch(stack, wiring, values, kernel)


def _with_stretch(
    stack: Stack, wiring: dials.Wiring, values: Values, kernel: Kernel | None
) -> dials.Wiring:
    """With the stretch that yes/no data allow, scaled to be 1 at the pilot's parameters."""
    flattening = np.array([_flattening(stack.model, part) for part in stack.parts])
    total = 1 + flattening @ dials.variances(wiring, _plain(list(values.values())))
    mean_range = np.sqrt(kernel.ranges[0] * kernel.ranges[-1]) if kernel else 1.0
    roughness = flattening * mean_range**wiring.spatial / total
    return wiring._replace(level=float(1 / total), roughness=roughness)


def _layer(
    stack: Stack,
    number: int,
    kernel: Kernel | None,
    dial: np.ndarray,
    wiring: dials.Wiring,
    pilot: Pilot,
) -> Layer:
    part = stack.parts[number]
    n = len(part)
    precision = np.bincount(part.node, pilot.weights, n)
    response = np.bincount(part.node, pilot.response, n)
    damping = 1 / (1 + precision * dial[dials.place(number, dials.NOISE)])
    finer = _Finer(np.zeros(n), np.zeros((n, 0)), np.zeros((n, 0)))
    parents = np.zeros((n, 0), np.uint32)
    stencil = np.zeros(n, np.uint32)
    source = INDEPENDENT
    step_sd = dial[dials.STRETCH] * dial[dials.place(number, dials.SD)]
    if part.approximation and kernel:
        parents = part.approximation.graph.parents
        stencil = part.approximation.stencil
        source = part.approximation.source
        variance = dial[dials.place(number, dials.SD)] ** 2
        variance += dial[dials.place(number, dials.RIVAL)]
        weights, step_variance = part.approximation.conditionals(kernel)
        finer = _absorb(parents, weights, variance * step_variance, damping * precision)
        step_sd *= np.sqrt(np.median(step_variance))

    averaging = np.zeros(0)
    if wiring.common[number].any():
        averaging = damping / (1 + damping * precision * dial[dials.place(number, dials.SD)] ** 2)
        averaging /= averaging @ precision

    passed = np.zeros((0, 1))
    if number == 0:  # only the coefficients come before it, so their pull can be found now
        columns = [np.bincount(part.node, -pilot.weights * x, n) for x in stack.X.T]
        direct = damping[:, None] * np.column_stack([response, *columns])
        passed = sweep(parents, finer.passing, direct, True, True) - direct
    return Layer(
        node=_plain(part.node, np.uint32),
        parents=_plain(parents, np.uint32),
        stencil=stencil,
        source=source,
        has_rival=bool(wiring.rival[number].any()),
        averaging=averaging,
        precision=precision,
        response=response,
        finer_precision=finer.precision,
        cross=_plain(finer.cross, np.float32),  # it only steers, and is quicker to read
        damping=damping,
        passing=_plain(finer.passing, np.float32),
        finer_response=_plain(passed[:, 0]),
        finer_columns=_plain(passed[:, 1:].T),
        singles=_singles(stack, part, step_sd),
    )


def _singles(stack: Stack, part: Part, step_sd: float) -> Singles:
    """The link is matched to a probit at the point where the event is as likely as not."""
    design = stack.model.design
    family = stack.model.family
    row = np.zeros(len(part), np.uint32)
    none = Singles(np.zeros(len(part)), row, np.zeros(len(part)), 1.0)
    if part is not stack.parts[-1] or not family.thresholded:
        return none
    even = family.eta(np.array([0.5]))
    slope = family.working_weights(even).item() / 2  # of the mean, whose SD there is a half
    gain = float(slope * np.sqrt(2 * np.pi))
    if gain * step_sd < LEAST_SKEWED:
        return none
    row[part.node] = np.arange(design.n_obs)
    is_single = np.bincount(part.node, design.trials, len(part)) == 1
    sign = np.where(is_single, 2.0 * design.y[row] - 1, 0)
    return Singles(sign, row, gain * (design.offset[row] - even), gain)


class _Finer(NamedTuple):
    """What the data at finer nodes say of each node; see `Layer`."""

    precision: np.ndarray
    cross: np.ndarray
    passing: np.ndarray


def _absorb(
    parents: np.ndarray, weights: np.ndarray, step_variance: np.ndarray, precision: np.ndarray
) -> _Finer:
    """Pass the data's `precision` from fine nodes to coarse."""
    order = np.argsort(parents, axis=1)  # `Pattern` wants each row ascending
    back = np.argsort(order, axis=1)
    pattern = Pattern(np.take_along_axis(parents, order, axis=1))
    weights = np.take_along_axis(weights, order, axis=1)
    total, cross = pattern.absorb(weights, step_variance, precision)
    passing = pattern.posterior(weights, step_variance, total, cross)[0]
    return _Finer(
        precision=np.maximum(total - precision, 0),  # an incomplete factor can overshoot
        cross=np.take_along_axis(cross, back, axis=1),
        passing=np.take_along_axis(passing, back, axis=1),
    )


def _kernel_slots(model: Model, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The fixed parameters of the kernel; and for each slot its place in `names`, or -1."""
    fixed: dict[int, float | None] = {}
    wanted = {stencils.ANGLE: "angle", stencils.CARRYOVER: "carryover"}
    if model.field is not None:
        for slot, axis in ((stencils.FIRST_RANGE, 0), (stencils.SECOND_RANGE, -1)):
            fixed[slot] = ranges_of(model.correlation)[axis]
            wanted[slot] = model.field.range_names[axis]
        fixed[stencils.ANGLE] = model.correlation.angle
        fixed[stencils.CARRYOVER] = 0
    slots = range(stencils.KERNEL_SIZE)
    values = [1 if fixed.get(slot) is None else fixed[slot] for slot in slots]
    origin = [names.index(wanted[slot]) if wanted.get(slot) in names else -1 for slot in slots]
    return _plain(values), _plain(origin, int)


def _flattening(model: Model, part: Part) -> float:
    """How much a unit of this part's variance flattens the response, unseen by the data."""
    family = model.family
    if not family.thresholded:
        return 0.0
    information = family.working_weights(np.linspace(-3, 3, 61)).max() ** 2
    trials = np.bincount(part.node, model.design.trials)
    return float(FLATTENING * information * np.mean(1 / trials[trials > 0]))


def _rivalry(model: Model, kernel: Kernel | None) -> float:
    """The variance of the fading field's mean over time, which the lasting field competes with."""
    assert kernel is not None
    steps = model.design.visits.steps
    rows = np.random.default_rng(0).choice(model.design.visits.time, (2, PAIRS))
    return float(np.mean(kernel.carryover ** np.abs(steps[rows[0]] - steps[rows[1]])))


def _mean_correlations(
    part: Part, later: Part, kernel: Kernel | None, weights: np.ndarray
) -> tuple[float, float]:
    """The mean correlation of `later` between rows of one node of `part`, and between any rows."""
    rng = np.random.default_rng(0)  # the coordinates do not depend on the user's seed
    by_node = np.argsort(part.node, kind="stable")
    cumulative = np.cumsum(weights[by_node])
    totals = np.bincount(part.node, weights)
    nodes = rng.choice(np.flatnonzero(totals), PAIRS)
    within = np.cumsum(totals)[nodes] - totals[nodes] * rng.random((2, PAIRS))
    rows = by_node[np.searchsorted(cumulative, within).clip(max=len(weights) - 1)]
    one, other = later.node[rows]

    def correlation(a: np.ndarray, b: np.ndarray) -> float:
        if later.approximation and kernel:
            return float(later.approximation.correlation(kernel, a, b).mean())
        return float(np.mean(a == b))

    return correlation(one, other), max(correlation(one, np.roll(other, 1)), 0.0)


def _plain(values: object, dtype: type = float) -> np.ndarray:
    """A writable, contiguous copy: Numba would compile again for any other kind of array."""
    return np.array(values, dtype=dtype, order="C")
