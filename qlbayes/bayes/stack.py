"""A model's latent components as layers, and the coordinates that a pilot gives them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qlbayes.bayes import dials, stencils
from qlbayes.bayes.density import Problem
from qlbayes.bayes.field import Approximation, bulk_kernels
from qlbayes.bayes.layer import INDEPENDENT, Layer
from qlbayes.bayes.likelihood import LOOPS, NO_LOOP
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.unknowns import Unknowns, make_unknowns, natural
from qlbayes.model.description import Model
from qlbayes.model.parameters import Values
from qlbayes.spatial.correlation import Independent, ranges_of
from qlbayes.spatial.factors import Pattern, sweep
from qlbayes.spatial.kernel import Kernel

# A latent variance v flattens a yes/no outcome's curve by about sqrt(1 + 1.4 v I), where I is the
# most information that a trial has (Zeger, Liang and Albert 1988). Only the part of v that the
# neighbours cannot see does so unnoticed, hence less than 1.4. It affects only the speed.
FLATTENING = 0.6
PAIRS = 20_000  # of rows, from which a field's mean correlation within levels is estimated


@dataclass(frozen=True, eq=False)
class Part:
    """An effect, or the lasting or the fading part of the field.

    Its variance is ``factor * prod(value**power * (1 - value)**rest_power)`` over the parameters.
    """

    name: str
    node: np.ndarray  # of each row
    powers: dict[str, int]
    rest_powers: dict[str, int] = field(default_factory=dict)
    factor: float = 1.0
    approximation: Approximation | None = None  # for a part of the field

    def __len__(self) -> int:
        return len(self.approximation.graph) if self.approximation else int(self.node.max()) + 1

    def using(self, approximation: Approximation) -> "Part":
        """The same part of the field, under another approximation."""
        node = approximation.graph.node[approximation.field.design.visit]
        return replace(self, node=node, approximation=approximation)


class Pilot(NamedTuple):
    """A Gaussian approximation of the posterior. It shapes the coordinates, never the model."""

    centre: np.ndarray  # of the free unknowns
    root: np.ndarray  # their covariance is ``root.T @ root``
    # Each row acts like a normal observation of ``eta - offset``, with this precision.
    weights: np.ndarray
    response: np.ndarray  # that observation, times its weight
    shift: np.ndarray  # the posterior mean of each z

    @property
    def mean(self) -> np.ndarray:
        """Of NUTS's point."""
        return np.concatenate([np.zeros(len(self.centre)), self.shift])


@dataclass(frozen=True, eq=False)
class Stack:
    """A model with its priors, as the sampler sees it: unknowns, and parts from coarse to fine."""

    model: Model
    unknowns: Unknowns
    to_beta: np.ndarray  # from the coefficients that the priors are stated for
    parts: list[Part]

    @classmethod
    def of(cls, model: Model, priors: Priors) -> "Stack":
        """With the cheapest approximation of the field."""
        effects = [Part(e.name, e.codes, {e.sd.name: 2}) for e in model.effects]
        parts = _field_parts(model, priors) + _site_noise(model) + effects
        # By the nodes that have data. A field stays before the noise of the same nodes.
        parts.sort(key=lambda part: len(np.unique(part.node)))
        to_beta = np.linalg.inv(priors.to_stated(model.design))
        return cls(model, make_unknowns(model, priors), to_beta, parts)

    @property
    def names(self) -> list[str]:
        """Of the parameters, which follow the coefficients among the unknowns."""
        return [parameter.name for parameter in self.model.latent_parameters]

    @property
    def X(self) -> np.ndarray:
        return self.model.design.X @ self.to_beta

    @property
    def approximations(self) -> list[Approximation]:
        return [part.approximation for part in self.parts if part.approximation]

    def values(self, free: np.ndarray) -> dict[str, float]:
        """The parameters at these free unknowns."""
        numbered = enumerate(self.names, start=len(self.to_beta))
        return {name: natural(self.unknowns, k, free[k])[0] for k, name in numbered}

    def parameters(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """By name, from draws of all the unknowns."""
        return {name: values[..., k] for k, name in enumerate(self.names, len(self.to_beta))}

    def eta(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """The linear predictor by draw and row, from draws of the unknowns and the nodes."""
        eta = values[:, : len(self.to_beta)] @ self.X.T + self.model.design.offset
        for part, nodes in zip(self.parts, self._by_part(latent)):
            eta += nodes[:, part.node]
        return eta

    def refined(self, draws: dict[str, np.ndarray]) -> "Stack":
        """With enough neighbours for the field at these draws of the parameters."""
        if self.model.field is None:
            return self
        typical = self.model.field.kernel({name: np.median(d) for name, d in draws.items()})
        bulk = bulk_kernels(self.model.field, draws)
        parts = [
            part.using(part.approximation.good_enough(typical, bulk))
            if part.approximation
            else part
            for part in self.parts
        ]
        return replace(self, parts=parts)

    def split(self, latent: np.ndarray) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        """The field by visit and each effect by level, from the values of all nodes."""
        by_visit = []
        effects = {}
        for part, values in zip(self.parts, self._by_part(latent)):
            if part.approximation:
                by_visit.append(values[..., part.approximation.graph.node])
            else:
                effects[part.name] = values.copy()
        return (sum(by_visit[1:], by_visit[0]) if by_visit else None), effects

    def steered(self, pilot: Pilot) -> tuple[Problem, list[Layer]]:
        """What the density needs, in coordinates that whiten the pilot's posterior."""
        design = self.model.design
        values = self.values(pilot.centre)
        kernel = self.model.field.kernel(values) if self.model.field else None
        wiring = self._wiring(values, kernel, pilot.weights)
        dial = dials.set_dials(wiring, np.array(list(values.values()), dtype=float))
        layers = [self._layer(k, kernel, dial, wiring, pilot) for k in range(len(self.parts))]
        problem = Problem(
            unknowns=self.unknowns,
            wiring=wiring,
            centre=_plain(pilot.centre),
            root=_plain(pilot.root),
            columns=_plain(self.X.T),
            offset=_plain(design.offset),
            y=_plain(design.y),
            trials=_plain(design.trials),
            weights=_plain(pilot.weights),
            family=LOOPS.get((design.family.name, design.family.link), NO_LOOP),
        )
        return problem, layers

    def _by_part(self, latent: np.ndarray) -> list[np.ndarray]:
        return np.split(latent, np.cumsum([len(part) for part in self.parts], dtype=int), axis=-1)

    def _wiring(self, values: Values, kernel: Kernel | None, weights: np.ndarray) -> dials.Wiring:
        parts = self.parts
        names = self.names
        shape = len(parts), len(names)
        noise = np.zeros((len(parts), len(parts)))
        rival = np.zeros_like(noise)
        common = np.zeros_like(noise)
        for first, later in zip(*np.triu_indices(len(parts), 1)):
            if parts[first].approximation and parts[later].approximation:
                rival[first, later] = _rivalry(self.model, kernel)
            else:
                within, between = _mean_correlations(parts[first], parts[later], kernel, weights)
                noise[first, later] = max(within - between, 0)
                common[first, later] = 0 if parts[first].approximation else between
        fixed, origin = _kernel_slots(self.model, names)
        wiring = dials.Wiring(
            kernel=fixed,
            kernel_from=origin,
            factor=np.array([part.factor for part in parts], dtype=float),
            power=_plain([[p.powers.get(n, 0) for n in names] for p in parts], int).reshape(shape),
            rest_power=_plain(
                [[p.rest_powers.get(n, 0) for n in names] for p in parts], int
            ).reshape(shape),
            noise=noise,
            rival=rival,
            common=common,
            levels=_plain([len(part) for part in parts]),
            data_variance=_plain([len(part) / weights.sum() for part in parts]),
            level=1.0,
            roughness=np.zeros(len(parts)),
            spatial=np.array([0.5 if part.approximation else 0.0 for part in parts]),
        )
        return self._with_stretch(wiring, values, kernel)

    def _with_stretch(
        self, wiring: dials.Wiring, values: Values, kernel: Kernel | None
    ) -> dials.Wiring:
        """With the stretch that yes/no data allow, scaled to be 1 at the pilot's parameters."""
        flattening = np.array([_flattening(self.model, part) for part in self.parts])
        total = 1 + flattening @ dials.variances(wiring, _plain(list(values.values())))
        mean_range = np.sqrt(kernel.ranges[0] * kernel.ranges[-1]) if kernel else 1.0
        roughness = flattening * mean_range**wiring.spatial / total
        return wiring._replace(level=float(1 / total), roughness=roughness)

    def _layer(
        self,
        number: int,
        kernel: Kernel | None,
        dial: np.ndarray,
        wiring: dials.Wiring,
        pilot: Pilot,
    ) -> Layer:
        part = self.parts[number]
        n = len(part)
        precision = np.bincount(part.node, pilot.weights, n)
        response = np.bincount(part.node, pilot.response, n)
        damping = 1 / (1 + precision * dial[dials.place(number, dials.NOISE)])
        finer = _Finer(np.zeros(n), np.zeros((n, 0)), np.zeros((n, 0)))
        parents = np.zeros((n, 0), np.uint32)
        stencil = np.zeros(n, np.uint32)
        source = INDEPENDENT
        if part.approximation and kernel:
            parents = part.approximation.graph.parents
            stencil = part.approximation.stencil
            source = part.approximation.source
            variance = dial[dials.place(number, dials.SD)] ** 2
            variance += dial[dials.place(number, dials.RIVAL)]
            finer = _absorb(part.approximation, kernel, variance, damping * precision)

        averaging = np.zeros(0)
        if wiring.common[number].any():
            averaging = damping / (
                1 + damping * precision * dial[dials.place(number, dials.SD)] ** 2
            )
            averaging /= averaging @ precision

        passed = np.zeros((0, 1))
        if number == 0:  # only the coefficients come before it, so their pull can be found now
            columns = [np.bincount(part.node, -pilot.weights * x, n) for x in self.X.T]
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
        )


class _Finer(NamedTuple):
    """What the data at finer nodes say of each node; see `Layer`."""

    precision: np.ndarray
    cross: np.ndarray
    passing: np.ndarray


def _absorb(part: Approximation, kernel: Kernel, variance: float, precision: np.ndarray) -> _Finer:
    """Pass the data's `precision` from fine nodes to coarse, in a field of this variance."""
    weights, step_variance = part.conditionals(kernel)
    step_variance *= variance
    order = np.argsort(part.graph.parents, axis=1)  # `Pattern` wants each row ascending
    back = np.argsort(order, axis=1)
    pattern = Pattern(np.take_along_axis(part.graph.parents, order, axis=1))
    weights = np.take_along_axis(weights, order, axis=1)
    total, cross = pattern.absorb(weights, step_variance, precision)
    passing = pattern.posterior(weights, step_variance, total, cross)[0]
    return _Finer(
        precision=np.maximum(total - precision, 0),  # an incomplete factor can overshoot
        cross=np.take_along_axis(cross, back, axis=1),
        passing=np.take_along_axis(passing, back, axis=1),
    )


def _field_parts(model: Model, priors: Priors) -> list[Part]:
    """Their variances are ``field_sd**2 * (1 - nugget)``, times ``lasting`` and its rest."""
    if model.field is None:
        return []
    whole = Part("field", model.design.visit, {"field_sd": 2})
    if model.fixed_nugget is None:
        whole = replace(whole, rest_powers={"nugget": 1})
    else:
        whole = replace(whole, factor=1 - model.fixed_nugget)
    in_space = Approximation.first(model.field, priors, fading=False)
    if not model.design.visits.repeated:
        return [whole.using(in_space)]
    over_time = Approximation.first(model.field, priors, fading=True)
    lasting = replace(whole, name="lasting field", powers=whole.powers | {"lasting": 1})
    fading = replace(whole, name="fading field", rest_powers=whole.rest_powers | {"lasting": 1})
    return [lasting.using(in_space), fading.using(over_time)]


def _site_noise(model: Model) -> list[Part]:
    """Its variance is ``field_sd**2 * nugget``."""
    if isinstance(model.correlation, Independent) or model.fixed_nugget == 0:
        return []
    noise = model.site_noise
    if model.fixed_nugget is None:
        return [Part(noise.name, noise.codes, {"field_sd": 2, "nugget": 1})]
    return [Part(noise.name, noise.codes, {"field_sd": 2}, factor=model.fixed_nugget)]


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
    if not family.bounded:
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
