"""The posterior of the latent terms behind a QL fit, at any rows.

Expectation propagation (EP) replaces each outcome by a normal pseudo-observation of its linear
predictor. What remains is universal kriging. `matching` chooses the terms' priors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from qlbayes import ep
from qlbayes.fitting.latent import Designs, EffectDraws, FieldDraws, FieldPrior, LatentDraws, chunks
from qlbayes.linalg.priors import BlockPrior, TermPrior
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import Term

ROOT_VALUES = 4_000_000  # fitted rows times columns, in the root of the posterior covariance
ROOT_COLUMNS = (100, 1_000)  # the least and the most, whatever the rows

Priors = dict[Term, TermPrior]


@dataclass(frozen=True, eq=False)
class LatentPosterior:
    design: Design
    family: Family  # with its own parameters as they are given the latent terms
    priors: Priors
    approximation: ep.Approximation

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
            yield LatentDraws(beta, self._effect_draws(list(self._effects), values), field)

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
        same = np.full(len(mean), -1) if effects else self._same_rows(targets)
        is_fitted, fitted = same >= 0, self.approximation.posterior
        mean[is_fitted], variance[is_fitted] = (part[same[is_fitted]] for part in fitted)
        others = np.flatnonzero(~is_fitted)
        for some in chunks(len(others), len(columns)):
            rows = others[some]
            eta, _ = columns.given(targets, designs, rows)
            mean[rows] = eta.mean[0] + targets.offset[rows]
            variance[rows] = eta.variance[0] + np.sum(eta.mean[1:] ** 2, axis=0)
        return ep.Normals(mean, variance)

    def _same_rows(self, targets: Targets) -> np.ndarray:
        """A fitted row with each target's visit, covariates and offset, or -1.

        EP has its posterior already, which saves a third of the time on a million cells.
        """
        design = self.design
        row = np.searchsorted(design.visit, targets.visit)
        agrees = (design.X[row] == targets.X).all(axis=1) & (design.offset[row] == targets.offset)
        return np.where(agrees & (targets.visit >= 0), row, -1)

    @cached_property
    def _effects(self) -> dict[Term, BlockPrior]:
        return {term: p for term, p in self.priors.items() if isinstance(p, BlockPrior)}

    @cached_property
    def _field(self) -> tuple[Term, FieldPrior] | None:
        fields = ((term, p) for term, p in self.priors.items() if isinstance(p, FieldPrior))
        return next(fields, None)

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
        smooth = replace(prior, variance=prior.variance / variance)
        return FieldDraws(term, values, sd, smooth, 1 / (precision * variance))


def _recoded(first: Term, second: Term) -> np.ndarray:
    """For each level of one term, the level of another that has the same rows."""
    levels = np.empty(first.count, np.int64)
    levels[first.codes] = second.codes
    return levels
