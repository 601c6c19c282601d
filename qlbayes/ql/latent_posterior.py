"""The latent terms behind a QL fit, given the outcomes (docs/models.md, "Prediction").

QL fits only means and covariances, and a local prediction needs a distribution. So the terms get
normal priors on the link's scale, in the proportions and with the correlations that QL fitted,
and expectation propagation (EP) gives their posterior. The conditional coefficients have a flat
prior, as in universal kriging, but for the curves of a smooth.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from qlbayes import ep
from qlbayes.errors import warn
from qlbayes.fitting.latent import Designs, EffectDraws, FieldDraws, FieldPrior, LatentDraws, chunks
from qlbayes.linalg.priors import BlockPrior, TermPrior
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import Term

TOLERANCE = 0.02  # of EP, in posterior SDs
CLOSE_ENOUGH = 0.03  # to the mode of the log SD; an interval's width changes by less
FIRST_STEP, LONGEST_STEP = 0.2, 0.7  # in that log SD
MOST_PASSES = 12  # the search for that mode usually takes three or four
ROOT_VALUES = 4_000_000  # fitted rows times columns, in the root of the posterior covariance
ROOT_COLUMNS = (100, 1_000)  # the least and the most, whatever the rows

Priors = dict[Term, TermPrior]


@dataclass(frozen=True, eq=False)
class LatentPosterior:
    design: Design
    family: Family  # with its own parameters as they are given the latent terms
    priors: Priors
    approximation: ep.Approximation

    @classmethod
    def at(
        cls, design: Design, family: Family, priors: Priors, penalty: np.ndarray
    ) -> "LatentPosterior":
        """Under these very priors. `penalty` is each coefficient's prior precision, or 0."""
        approximation = _propagate(_problem(design, priors), family, priors, penalty, None)
        return cls(design, family, priors, _checked(approximation))

    @classmethod
    def near(
        cls, design: Design, family: Family, priors: Priors, penalty: np.ndarray
    ) -> "LatentPosterior":
        """Under these priors times one factor, which takes their log SD to its posterior mode.

        QL says little of that SD. Its estimate can be 0, and for yes/no outcomes infinite. The SD
        has the half-normal prior of the Bayesian model, and on the log scale its mode is never 0
        (Chung et al. 2013). The search is by the secant method, from the given priors.
        """
        problem = _problem(design, priors)
        variance = sum(prior.row_variance(term.Z).mean() for term, prior in priors.items())
        approximation, before = None, None
        for _ in range(MOST_PASSES):
            approximation = _propagate(problem, family, priors, penalty, approximation)
            posterior = cls(design, family, priors, approximation)
            # The log posterior's slope in the log SD is `rise - fall` (MacKay 1992).
            rise = approximation.weights @ approximation.means.latent + 1
            fall = _latent_df(approximation, penalty) + variance / family.latent_prior_sd**2
            here = np.log(variance) / 2, np.log(rise / fall)
            step = _secant_step(before, here)
            if abs(step) < CLOSE_ENOUGH:
                break
            growth, before = np.exp(2 * step), here
            priors = {term: scaled(prior, growth) for term, prior in priors.items()}
            variance *= growth
        _checked(posterior.approximation)
        return posterior

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[LatentDraws]:
        """Joint draws, in batches."""
        all_beta = self.approximation.draw_beta(count, rng)
        for draws in chunks(count, self.design.n_obs):
            beta = all_beta[draws]
            values = self.approximation.draw_terms(beta, rng)
            field = None
            if self._field is not None:
                term, prior = self._field
                sd = np.full(len(beta), np.sqrt(prior.variance))
                field = FieldDraws(term, values[term.name][..., 0], sd, self._correlation)
            yield LatentDraws(beta, self._effect_draws(self._effects, values), field)

    def marginals(self, targets: Targets) -> ep.Normals:
        """Of each target's linear predictor.

        Given beta and the effects, the field is kriged from what they leave of EP's
        pseudo-observations. The result is linear in them. So it is computed for their posterior
        mean, and for each column of a root of their covariance, whose squares add to the variance.
        """
        designs = {term.name: term.Z_at(targets) for term in self.priors}
        noise = [term for term in self._effects if self._is_visit_noise(term, designs)]
        effects = [term for term in self._effects if term not in noise]
        beta, values = self._mean_and_root(effects)
        columns = LatentDraws(beta, self._effect_draws(effects, values), None)
        if self._field is not None:
            columns = replace(columns, field=self._observed_field(columns, noise))

        mean, variance = np.empty((2, len(targets.rows)))
        for rows in chunks(len(targets.rows), len(columns)):
            eta, _ = columns.given(targets, designs, rows)
            mean[rows] = eta.mean[0] + targets.offset[rows]
            variance[rows] = eta.variance[0] + np.sum(eta.mean[1:] ** 2, axis=0)
        return ep.Normals(mean, variance)

    @cached_property
    def _effects(self) -> dict[Term, BlockPrior]:
        return {term: p for term, p in self.priors.items() if isinstance(p, BlockPrior)}

    @cached_property
    def _field(self) -> tuple[Term, FieldPrior] | None:
        correlated = (item for item in self.priors.items() if item[0] not in self._effects)
        return next(correlated, None)  # type: ignore[arg-type]

    @cached_property
    def _correlation(self) -> FieldPrior:
        assert self._field is not None
        return replace(self._field[1], variance=1.0)

    def _effect_draws(self, terms: list[Term], values: dict[str, np.ndarray]) -> list[EffectDraws]:
        draws = []
        for term in terms:
            factor, drawn = self._effects[term].factor, values[term.name]
            draws.append(
                EffectDraws(term, drawn, np.broadcast_to(factor, (len(drawn), *factor.shape)))
            )
        return draws

    def _is_visit_noise(self, term: Term, designs: Designs) -> bool:
        """Whether an effect has the field's levels, so that the two can be kriged as one."""
        if self._field is None:
            return False
        field = self._field[0]
        here, there = designs[term.name], designs[field.name]
        return (
            np.array_equal(term.Z.columns, field.Z.columns)
            and term.count == field.count == len(np.unique(term.codes * field.count + field.codes))
            and np.array_equal(here.seen, there.seen)
            and np.array_equal(here.codes[here.seen], _recoded(field, term)[there.codes[here.seen]])
        )

    def _mean_and_root(self, effects: list[Term]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """For beta and some effects, the mean and then the columns of a root of the covariance.

        With too many levels for an exact root, it is made of centred draws.
        """
        approximation, gaussian = self.approximation, self.approximation.gaussian
        beta = np.vstack([approximation.beta, gaussian.beta_root.T])
        if not effects:
            return beta, {}
        means = approximation.term_means()
        sizes = [term.count * term.Z.width for term in effects]
        count = int(np.clip(ROOT_VALUES // self.design.n_obs, *ROOT_COLUMNS))
        if sum(sizes) > count:
            rng = np.random.default_rng(0)
            drawn = approximation.draw_beta(count, rng)
            values = approximation.draw_terms(drawn, rng)

            def root(mean: np.ndarray, draws: np.ndarray) -> np.ndarray:
                return np.concatenate([mean[None], (draws - mean) / np.sqrt(count)])

            return root(approximation.beta, drawn), {
                term.name: root(means[term.name], values[term.name]) for term in effects
            }

        def regressed(observed: np.ndarray) -> np.ndarray:
            """The effects' posterior means, side by side, for each column of observations."""
            shifts = gaussian.rows.totals @ (gaussian.precision[:, None] * observed)
            values = gaussian.latent.terms(shifts, None)
            return np.hstack([values[term.name].reshape(shifts.shape[1], -1) for term in effects])

        prior = linalg.block_diag(
            *(np.kron(np.eye(term.count), self._effects[term].covariance) for term in effects)
        )
        Z = np.hstack([term.Z.matrix().toarray() for term in effects])
        variances, vectors = np.linalg.eigh(prior - regressed(Z @ prior))  # given beta
        stacked = np.vstack(
            [
                np.concatenate([means[term.name].ravel() for term in effects]),
                regressed(-self.design.X @ gaussian.beta_root),
                (vectors * np.sqrt(np.maximum(variances, 0))).T,
            ]
        )
        by_term = zip(effects, np.split(stacked, np.cumsum(sizes)[:-1], axis=1))
        values = {term.name: part.reshape(len(part), term.count, -1) for term, part in by_term}
        return np.vstack([beta, np.zeros((sum(sizes), beta.shape[1]))]), values

    def _observed_field(self, columns: LatentDraws, noise: list[Term]) -> FieldDraws:
        """At each visit, the mean of what the `columns` leave of the pseudo-observations."""
        assert self._field is not None
        term, prior = self._field
        design, sites = self.design, self.approximation.sites
        left = -columns.beta @ design.X.T - columns.at_fitted({t.name: t.Z for t in columns.terms})
        left[0] += sites.mean - design.offset
        precision = np.bincount(term.codes, 1 / sites.variance)
        values = (left / sites.variance) @ term.Z.matrix() / precision
        variance = prior.variance + sum(self._effects[other].covariance.item() for other in noise)
        sd = np.full(len(columns), np.sqrt(variance))
        return FieldDraws(term, values, sd, scaled(prior, 1 / variance), 1 / (precision * variance))


def scaled(prior: TermPrior, growth: float) -> TermPrior:
    """With its variances multiplied by `growth`."""
    if isinstance(prior, BlockPrior):
        return BlockPrior(np.sqrt(growth) * prior.factor)
    return replace(prior, variance=growth * prior.variance)  # type: ignore[type-var,attr-defined]


def _secant_step(before: tuple[float, float] | None, here: tuple[float, float]) -> float:
    """Towards the root of a falling function, from the last two points (x, y) on it."""
    if before is None:
        return FIRST_STEP * np.sign(here[1])
    slope = (here[1] - before[1]) / (here[0] - before[0])
    if slope * LONGEST_STEP > -abs(here[1]):
        return LONGEST_STEP * np.sign(here[1])
    return -here[1] / slope


def _recoded(first: Term, second: Term) -> np.ndarray:
    """For each level of one term, the level of another that has the same rows."""
    levels = np.empty(first.count, np.int64)
    levels[first.codes] = second.codes
    return levels


def _problem(design: Design, priors: Priors) -> ep.Problem:
    designs = {term.name: term.Z for term in priors}
    return ep.Problem(design.y, design.trials, design.X, design.offset, designs)


def _propagate(
    problem: ep.Problem,
    family: Family,
    priors: Priors,
    penalty: np.ndarray,
    before: ep.Approximation | None,
) -> ep.Approximation:
    by_name = {term.name: prior for term, prior in priors.items()}
    of_beta = ep.NormalPrior(np.zeros(len(penalty)), np.diag(penalty))
    start = None if before is None else before.cavity
    return ep.propagate(problem, family, by_name, of_beta, start=start, tolerance=TOLERANCE)


def _latent_df(approximation: ep.Approximation, penalty: np.ndarray) -> float:
    """The degrees of freedom that the terms use: the hat matrix's trace, less beta's part."""
    leverages = approximation.posterior.variance / approximation.sites.variance
    of_beta = len(penalty) - penalty @ approximation.beta_covariance.diagonal()
    return max(float(leverages.sum() - of_beta), 0)


def _checked(approximation: ep.Approximation) -> ep.Approximation:
    if not approximation.converged:
        warn(
            f"Expectation propagation did not settle, so local predictions may be off by "
            f"{approximation.error:.2g} of their SDs. Compare them with those of qb.fit_bayes."
        )
    return approximation
