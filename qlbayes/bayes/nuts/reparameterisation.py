"""The coordinates that NUTS moves in, fitted to a pilot. They affect the speed, never the answer.

docs/models.md gives each change of coordinates its formula, and docs/measurements.md its gain.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlbayes.bayes.nuts import likelihood, tape, weights
from qlbayes.bayes.nuts.density import MODEL, Arrays, Density
from qlbayes.bayes.nuts.fields import FLAT, KernelField, accumulate
from qlbayes.bayes.nuts.noncentring import COMPONENT, NODE, TERM, pass_up_precision
from qlbayes.bayes.nuts.posterior import Posterior
from qlbayes.bayes.nuts.tape import Tape
from qlbayes.bayes.nuts.terms import Column, FieldPart, LatentTerm
from qlbayes.model.parameters import Values

# A latent variance v flattens a yes/no outcome's curve by about sqrt(1 + 1.4 v I), where I is the
# most information that a trial has (Zeger, Liang and Albert 1988). Only the part of v that the
# neighbours cannot see does so unnoticed, hence less than 1.4.
FLATTENING = 0.6
# The SD of a typical node's innovation, over that of a trial's own noise. Below it one trial hardly
# skews the node, and allowing for that gains no more effective draws than it costs.
LEAST_SKEWED = 1.0
PRIOR_DRAWS = 32  # of each term, from which the noise that it adds to earlier ones is estimated
LEAST_PRECISION = 1e-6  # of a node, as a share of the mean; a component with no data needs some


class Pilot(NamedTuple):
    """A Gaussian approximation of the posterior."""

    centre: np.ndarray  # of the unconstrained coefficients and hyperparameters
    root: np.ndarray  # their covariance is ``root.T @ root``
    # Each row acts like a normal pseudo-observation of ``eta - offset``.
    precision: np.ndarray
    shift: np.ndarray  # that observation, times its precision


class Derived(NamedTuple):
    """What a term needs of the hyperparameters. SDs and variances are divided by the scale."""

    sd: Any
    noise: Any  # the variance of later terms that blurs the pseudo-observations of one node
    yielded: Any  # the share of the mean residual that is left to later terms
    widening: Any  # of the mean of z


class Reparameterisation:
    """A posterior in the coordinates that make its pilot standard normal."""

    def __init__(self, posterior: Posterior, pilot: Pilot) -> None:
        self.posterior = posterior
        self.pilot = pilot
        self._terms = posterior.terms
        self._at_pilot = posterior.theta(pilot.centre)

    def density(self) -> Density:
        """The log density that NUTS sees, for one thread."""
        return Density(self._arrays, self.posterior.model.family)

    # Formulas in the hyperparameters. They are run on the tape, and at the pilot's values.

    def scale(self, values: Values) -> Any:
        """What the linear predictor is divided by. It is 1 at the pilot.

        With yes/no data, a rougher field lets the whole predictor stretch at little cost in
        likelihood. Sampling its parts divided by that stretch removes the ridge.
        """
        family = self.posterior.model.family
        if not family.thresholded:
            return 1.0
        information = family.working_weights(np.linspace(-3, 3, 61)).max() ** 2
        now = at_pilot = 1.0
        for term in self._terms:
            trials = np.bincount(term.node, self.posterior.model.design.trials)
            unseen = np.mean(1 / trials[trials > 0]) * np.mean(term.multiplier**2)
            flattening = float(FLATTENING * information * unseen)
            roughness = (_range(term, self._at_pilot) / _range(term, values)) ** 0.5
            now += flattening * term.variance(values) * roughness
            at_pilot += flattening * term.variance(self._at_pilot)
        return (now / at_pilot) ** 0.5

    def derive(self, values: Values, scale: Any, dispersion: Any) -> list[Derived]:
        """For each term. A pseudo-observation's variance is `dispersion` times the pilot's."""
        variances = [term.variance(values) / scale**2 for term in self._terms]
        derived = []
        for k, (term, own) in enumerate(zip(self._terms, variances)):
            noise = common = 0.0
            for later in range(k + 1, len(variances)):
                within, between = self._blurring[k, later]
                noise += variances[later] * within
                common += variances[later] * between * len(term)
            # The data on the mean of the levels are blurred by all that is common to them. So that
            # share of their mean is left to later terms, and the mean's posterior is wider.
            blur = dispersion / float(self._precisions[k].mean()) + noise
            yielded = common / (common + own + blur)
            widening = (1 + yielded * own / blur) ** 0.5
            derived.append(Derived(own**0.5, noise, yielded, widening))
        return derived

    def _dispersion(self, x: dict[str, Any]) -> Any:
        """The variance of a typical row's pseudo-observation over the pilot's, on the tape."""
        design = self.posterior.model.design
        family = design.family
        eta = np.mean(family.flat_eta(design.y, design.trials, design.offset), keepdims=True)
        at_pilot = family.at(self._at_pilot).working_weights(eta)
        ratio = 1.0
        for parameter in family.parameters:
            name = parameter.name
            transform = self.posterior.hyperparameters.transforms[name]

            def log_ratio(value: np.ndarray, name: str = name) -> np.ndarray:
                moved = family.at({**self._at_pilot, name: value})
                return 2 * np.log(at_pilot / moved.working_weights(eta + np.zeros(len(value))))

            tabulated: Any = transform.on_tape(log_ratio, x[name])
            ratio *= np.exp(tabulated)
        return ratio

    # What is frozen at the pilot.

    @cached_property
    def _precisions(self) -> list[np.ndarray]:
        """By term, that of the pseudo-observations at each node."""
        totals = [term.Z.power(2).T @ self.pilot.precision for term in self._terms]
        return [total + LEAST_PRECISION * total.mean() for total in totals]

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        return [term.weights(self._at_pilot) for term in self._terms]

    @cached_property
    def _blurring(self) -> dict[tuple[int, int], tuple[float, float]]:
        """By term and later term of variance 1, the variance that it adds to the mean at a node.

        That is split into a part that differs between nodes and, for a column, one that does not.
        """
        rng = np.random.default_rng(0)  # the coordinates do not depend on the user's seed
        blurring = {}
        for later, other in enumerate(self._terms[1:], 1):
            sets, flat = other.sets, self._weights[later]
            sd = np.where(flat[sets.sd_at] < np.sqrt(FLAT), flat[sets.sd_at], 0)
            innovations = sd[:, None] * rng.normal(size=(len(other), PRIOR_DRAWS))
            u = other.centred(accumulate(sets.matrix(sets.on_members(flat)), innovations).T).T
            weighted = self.pilot.precision[:, None] * (other.Z @ u)
            for k, term in enumerate(self._terms[:later]):
                if _kernel_field(term) and _kernel_field(other):
                    blurring[k, later] = 0.0, 0.0  # a fading field is as smooth as the lasting one
                    continue
                seen = np.unique(term.node)
                means = (term.Z.T @ weighted / self._precisions[k][:, None])[seen]
                within = np.median(np.mean(means**2, axis=1))
                between = 0.0
                if len(seen) > 1:
                    apart = np.mean((means - means.mean(axis=0)) ** 2, axis=1)
                    between = max(within - np.median(apart), 0.0)
                is_shared = isinstance(term, Column) and between > within / len(seen) * 2
                blurring[k, later] = float(within - between), float(between * is_shared)
        return blurring

    @cached_property
    def _arrays(self) -> Arrays:
        posterior, pilot, terms = self.posterior, self.pilot, self._terms
        design = posterior.model.design
        model, slots, splines, term_records, sources = self._record_tape()
        first_nodes = posterior.first_nodes
        first_weights = np.cumsum([0, *map(len, self._weights)])
        first_members = np.cumsum([0, *(len(term.sets.members) for term in terms)])
        first_components = np.cumsum([0, *(term.component.max() + 1 for term in terms)])
        term_records["first"], term_records["stop"] = first_nodes[:-1], first_nodes[1:]
        term_records["first_component"] = first_components[:-1]
        term_records["stop_component"] = first_components[1:]
        sources["first"] = first_weights[:-1]

        nodes = np.zeros(first_nodes[-1], NODE)
        members = np.zeros(first_members[-1], np.uint32)
        cross, passing = np.zeros((2, len(members)), np.float32)  # they are quicker to read
        is_sd = np.zeros(first_weights[-1], bool)
        passed_up = np.zeros((0, 0))
        for k, (term, derived) in enumerate(zip(terms, self.derive(self._at_pilot, 1.0, 1.0))):
            own = nodes[first_nodes[k] : first_nodes[k + 1]]
            links = slice(first_members[k], first_members[k + 1])
            sets = term.sets
            own["start"], own["size"] = links.start + sets.start, sets.size
            own["sd_at"] = first_weights[k] + sets.sd_at
            own["first_weight"] = own["sd_at"] + 1
            own["component"] = np.where(
                term.component < 0, -1, first_components[k] + term.component
            )
            members[links] = first_nodes[k] + sets.members
            self._add_own_data(k, derived, own)
            if isinstance(term, FieldPart):
                is_sd[first_weights[k] :][: len(term.space.is_sd)] = term.space.is_sd
                cross[links], passing[links] = self._pass_up(k, derived, own)
                term_records["passes_up"][k] = k > 0
                if k == 0:
                    passed_up = self._passed_up_in_advance(own, passing[links])
            if k == len(terms) - 1:
                self._add_single_trials(k, derived, own)

        rows = np.zeros(design.n_obs, likelihood.ROW)
        rows["y"], rows["trials"], rows["offset"] = design.y, design.trials, design.offset
        by_term = len(terms), design.n_obs
        row_nodes = [first + term.node for first, term in zip(first_nodes, terms)]
        return Arrays(
            model=model,
            whitening=_plain(np.vstack([pilot.centre, pilot.root])),
            splines=splines,
            columns=_plain(posterior.X.T),
            row_node=_plain(row_nodes, np.uint32).reshape(by_term),
            multiplier=_plain([term.multiplier for term in terms]).reshape(by_term),
            row_precision=_plain(pilot.precision),
            passed_up=_plain(passed_up),
            members=members,
            cross=cross,
            passing=passing,
            sources=sources,
            tables=_tables(terms),
            is_sd=is_sd,
            solved=_regressions(terms),
            tape=slots,
            rows=rows,
            terms=term_records,
            nodes=nodes,
            components=_components(nodes),
            by_weight=_plain([np.concatenate([[], *self._weights])] * 2),
            by_row=np.zeros((2, design.n_obs)),
            by_node=np.zeros((8, len(nodes))),
        )

    def _record_tape(self) -> tuple[np.ndarray, ...]:
        """The `MODEL`, the tape's slots and splines, and each term's `TERM` and `SOURCE`."""
        posterior = self.posterior
        family = posterior.model.family
        hyperparameters = posterior.hyperparameters
        record = Tape(len(self.pilot.centre))
        x = record.inputs[len(posterior.coefficients) :]
        values = hyperparameters.values(x)
        log_prior = hyperparameters.log_prior(x)
        scale = self.scale(values)
        unconstrained, coefficients = [], []
        for transform, given in zip(posterior.coefficients, record.inputs):
            if not transform.bounds:  # then it is stretched, as the latent terms are
                given = scale * given
                log_prior += np.log(scale)
            log_prior += transform.log_prior(given)
            unconstrained.append(given)
            coefficients.append(transform.constrain(given) / scale)
        dispersion = self._dispersion(dict(zip(hyperparameters.names, x)))

        terms = np.zeros(len(self._terms), TERM)
        for term, derived in zip(terms, self.derive(values, scale, dispersion)):
            for name, value in derived._asdict().items():
                term[name] = record.slot(value)
            term["yields"] = isinstance(derived.yielded, tape.Variable)
        sources = np.array([_source(t, values, record) for t in self._terms], weights.SOURCE)
        model = (
            likelihood.LOOPS.get((type(family), family.link), likelihood.NO_LOOP),
            *map(record.slot, [log_prior, scale, dispersion, self._probit[0] * scale]),
            record.consecutive([1.0, *coefficients]) + 1,  # the 1 is for `passed_up`
            record.consecutive([values[p.name] for p in family.parameters] or [0.0]),
            record.consecutive([*unconstrained, *x]),
        )
        return np.array([model], MODEL), *record.arrays(), terms, sources

    def _add_own_data(self, k: int, derived: Derived, nodes: np.ndarray) -> None:
        precision = self._precisions[k]
        damping = 1 / (1 + precision * derived.noise)
        averaging = damping / (1 + damping * precision * derived.sd**2)
        nodes["precision"], nodes["shift"] = precision, self._terms[k].Z.T @ self.pilot.shift
        nodes["pilot_damping"], nodes["averaging"] = damping, averaging / (averaging @ precision)

    def _pass_up(self, k: int, derived: Derived, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Fill in `later_precision`. Gives each member's `cross` and `passing`."""
        sets = self._terms[k].sets
        prior_weights = sets.on_members(self._weights[k])
        variance = (derived.sd * self._weights[k][sets.sd_at]) ** 2
        own = nodes["pilot_damping"] * nodes["precision"]
        total, cross = own.copy(), np.zeros(len(prior_weights))
        start, place = np.append(sets.start, len(cross)), np.zeros(len(own), int)
        members = _plain(sets.members, int)
        pass_up_precision(start, members, prior_weights, variance, total, cross, place)
        nodes["later_precision"] = np.maximum(total - own, 0)  # an incomplete factor can overshoot
        shrink = np.repeat(1 / (1 + variance * total), sets.size)
        return cross, shrink * (prior_weights - np.repeat(variance, sets.size) * cross)

    def _passed_up_in_advance(self, nodes: np.ndarray, passing: np.ndarray) -> np.ndarray:
        term = self._terms[0]
        by_coefficient = -term.Z.T @ (self.pilot.precision[:, None] * self.posterior.X)
        own = nodes["pilot_damping"][:, None] * np.column_stack([nodes["shift"], by_coefficient])
        return (accumulate(term.sets.matrix(passing.astype(float)), own, transpose=True) - own).T

    @cached_property
    def _probit(self) -> tuple[float, float]:
        """The slope and the zero of the probit that matches the link where the chance is a half."""
        family = self.posterior.model.family
        if not family.thresholded:
            return 0.0, 0.0
        even = family.eta(np.array([0.5]))
        return family.slope(even).item() * np.sqrt(2 * np.pi), even.item()

    def _add_single_trials(self, k: int, derived: Derived, nodes: np.ndarray) -> None:
        """No normal stands for one trial in both a weak and a strong field; a skew one does."""
        term, design = self._terms[k], self.posterior.model.design
        slope, zero = self._probit
        innovation_sd = derived.sd * np.median(self._weights[k][term.sets.sd_at])
        if slope * innovation_sd <= LEAST_SKEWED or (term.multiplier != 1).any():
            return
        row = np.zeros(len(term), int)
        row[term.node] = np.arange(design.n_obs)
        is_single = np.bincount(term.node, design.trials, len(term)) == 1
        nodes["sign"] = np.where(is_single, 2.0 * design.y[row] - 1, 0)
        nodes["row"], nodes["probit_offset"] = row, slope * (design.offset[row] - zero)


def _kernel_field(term: LatentTerm) -> KernelField | None:
    is_kernel = isinstance(term, FieldPart) and isinstance(term.space, KernelField)
    return term.space if is_kernel else None  # type: ignore[attr-defined]


def _range(term: LatentTerm, values: Values) -> Any:
    """The geometric mean of its ranges, or 1 if it has none."""
    if space := _kernel_field(term):
        first, second, *_ = space.kernel_arguments(values)
        return (first * second) ** 0.5
    return 1.0


def _source(term: LatentTerm, values: Values, record: Tape) -> tuple[int, ...]:
    """Its `SOURCE`, but for where its weights start."""
    if isinstance(term, Column):
        copied = record.consecutive([1.0, *term.regression(values)[0]])
        return weights.COPIED, 0, term.position + 1, 0, 0, copied, 0, 0
    assert isinstance(term, FieldPart)
    kind, stride, arguments = weights.FIXED, 0, []
    if (space := _kernel_field(term)) and space.axes is None:
        kind, arguments = weights.SOLVED, space.kernel_arguments(values)
    elif space and space.table:
        kind, stride, arguments = weights.TABULATED, space.stride, space.table.positions(values)
    over_time = record.consecutive(value for pair in term.autoregression(values) for value in pair)
    size = len(term.space.is_sd)
    return (
        kind,
        0,
        size,
        stride,
        term.fading,
        record.consecutive(arguments),
        len(term.gaps),
        over_time,
    )


def _tables(terms: list[LatentTerm]) -> Any:
    tables = [np.zeros((0, 0, 0), np.float32)] * 2
    for term in terms:
        if isinstance(term, FieldPart) and (space := _kernel_field(term)) and space.table:
            tables[term.fading] = space.table.coefficients
    return tuple(tables)


def _regressions(terms: list[LatentTerm]) -> Any:
    """Of the lasting and the fading field; if only one needs them, it stands in for the other."""
    solved = {
        term.fading: space.regressions
        for term in terms
        if isinstance(term, FieldPart) and (space := _kernel_field(term)) and space.axes is None
    }
    return (solved[min(solved)], solved[max(solved)]) if solved else None


def _components(nodes: np.ndarray) -> np.ndarray:
    nodes = nodes[nodes["component"] >= 0]
    _, first, size = np.unique(nodes["component"], return_index=True, return_counts=True)
    components = np.zeros(len(size), COMPONENT)
    components["size"], components["sd_at"] = size, nodes["sd_at"][first]
    precision = nodes["pilot_damping"] * nodes["precision"]
    components["precision"] = np.bincount(nodes["component"], precision)
    return components


def _plain(values: object, dtype: type = float) -> np.ndarray:
    """A writable, contiguous copy: Numba would compile again for any other kind of array."""
    return np.array(values, dtype=dtype, order="C")
