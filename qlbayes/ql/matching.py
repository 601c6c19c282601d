"""The latent normal model that matches a QL fit (docs/models.md, "Prediction").

QL fits only means and covariances, and a local prediction needs a distribution. So each component
of the covariance becomes a normal term on the link's scale, of the size that would give the
outcomes that covariance. Under the identity link that is the very model that QL fitted.

Under any other link the match is only a start. QL's variance can be 0, or more than any latent
term could give, and the outcomes' range is shorter than the field's. So the SDs and ranges then
move to their posterior mode, under the priors of the Bayesian model. On the log scale that mode
is never 0 (Chung et al. 2013).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qlbayes import ep
from qlbayes.ep.mode import Evaluation, find_mode
from qlbayes.ep.propagate import log_likelihood_near
from qlbayes.errors import warn
from qlbayes.linalg.priors import TermPrior
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.model import Model
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import FIELD, RandomEffect, Term
from qlbayes.ql.latent_posterior import LatentPosterior
from qlbayes.ql.record import Estimate
from qlbayes.ql.variance_components import ROW_NOISE, Sizes

TOLERANCE = 0.05  # of EP, in posterior SDs, for the worst row
# More data give QL the sizes better, and make each step of the search dearer.
SEPARATE_VISITS = 1_000  # beyond so many, the SDs move by one factor and the ranges stay
SEARCHED_ROWS = 20_000  # beyond so many, nothing moves
START_SDS = (0.25, 1.5)  # the search starts within these multiples of the prior's scale,
LEAST_SHARE = 0.05  # and each term with at least this share of the variance
STRAIGHT = 1e-5  # the SD of a smooth's curves that stands for 0


@dataclass(frozen=True, eq=False)
class RowNoise(RandomEffect):
    """The variance of a count beyond its mean, where no other term has a level for each row."""

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[RandomEffect]:
        return []

    def find(self, targets: Targets) -> np.ndarray:
        return np.full(len(targets.rows), -1)


class _LatentModel:
    """Some terms, with the shapes that QL fitted. Their `values` are their SDs and the ranges."""

    def __init__(
        self, model: Model, estimate: Estimate, family: Family, names: list[str], steeper: float
    ) -> None:
        design = model.design
        row_noise = RowNoise(ROW_NOISE, np.arange(design.n_obs), design)
        every: list[Term | None] = [model.field, model.site_noise, *model.effects, row_noise]
        self.terms = [term for term in every if term is not None and term.name in names]
        self.family = family
        designs = {term.name: term.Z for term in self.terms}
        self._problem = ep.Problem(design.y, design.trials, design.X, design.offset, designs)
        self._estimate, self._fitted = estimate, estimate.parameters(model)
        self._cavity: ep.Normals | None = None  # where the next run starts

        precision = np.zeros(len(design.terms))  # flat, but for the curves of smooths
        for smooth in model.smooths:
            variance = max(estimate.smooths[smooth.name], (STRAIGHT * family.unit) ** 2)
            precision[smooth.columns] = 1 / (steeper**2 * variance)
        self._beta_prior = ep.NormalPrior(np.zeros(len(precision)), np.diag(precision))

    def priors(self, values: dict[str, float]) -> dict[str, TermPrior]:
        return {
            term.name: term.prior({FIELD: values[FIELD] ** 2}, self._estimate.field | values)
            if term.name == FIELD
            else self._fitted.block(term.name, values[term.name] ** 2)
            for term in self.terms
        }

    def propagate(self, values: dict[str, float]) -> ep.Approximation:
        given = self._problem, self.family, self.priors(values), self._beta_prior
        approximation = ep.propagate(*given, start=self._cavity, tolerance=TOLERANCE)
        self._cavity = approximation.cavity
        return approximation

    def mode(
        self,
        values_at: Callable[[np.ndarray], dict[str, float]],
        size: int,
        log_prior: Callable[[dict[str, float]], float],
    ) -> dict[str, float]:
        """Of the posterior, over so many free parameters that start at 0."""

        def evaluate(point: np.ndarray) -> Evaluation:
            fit = self.propagate(values_at(point))

            def tangent(near: np.ndarray) -> float:
                if (near == point).all():
                    return fit.log_marginal_likelihood
                priors = self.priors(values_at(near))
                return log_likelihood_near(
                    fit, self._problem, self.family, priors, self._beta_prior
                )

            return Evaluation(fit.log_marginal_likelihood, tangent)

        found = find_mode(evaluate, lambda point: log_prior(values_at(point)), np.zeros(size))
        return values_at(found.point)


def matching_posterior(
    model: Model, estimate: Estimate, sizes: Sizes, family: Family
) -> LatentPosterior:
    """The posterior of that model. `family` has its own parameters as they are given the terms."""
    design = model.design
    shared = sizes.shared if model.field is not None or model.effects else {}
    total = sum(shared.values())
    sd = sizes.latent_sd(total)
    has_match = 0 < sd < family.largest_latent_sd
    searched = shared and not family.is_linear and (design.n_obs <= SEARCHED_ROWS or not has_match)
    shares = {name: v / total if total > 0 else 1 / len(shared) for name, v in shared.items()}
    if searched:
        sd = np.clip(sd, *np.multiply(START_SDS, family.latent_prior_sd))
        shares = {name: max(share, LEAST_SHARE) for name, share in shares.items()}
    values = {name: sd * np.sqrt(share) for name, share in shares.items() if sd * share > 0}

    # A smooth is steeper given the latent terms than on average over them, as any effect is.
    steeper = np.ptp(family.conditional(sizes.typical_eta + np.array([-0.5, 0.5]), sd))
    latent = _LatentModel(model, estimate, family, list(values), steeper)
    if searched:
        values = _posterior_mode(model, estimate, latent, values)
    approximation = latent.propagate(values)
    if not approximation.converged:
        warn(
            f"Expectation propagation did not settle, so local predictions may be off by "
            f"{approximation.error:.2g} of their SDs. Compare them with those of qb.fit_bayes."
        )
    priors = dict(zip(latent.terms, latent.priors(values).values()))
    return LatentPosterior(design, family, priors, approximation)


def _posterior_mode(
    model: Model, estimate: Estimate, latent: _LatentModel, sds: dict[str, float]
) -> dict[str, float]:
    """Of the logs of the SDs, which are half-normal, and of open ranges, which are lognormal."""
    separate = model.field is None or len(model.design.visits) <= SEPARATE_VISITS
    open_parameters = model.field.parameters if model.field is not None and separate else []
    ranges = {p.name: p.prior.arguments for p in open_parameters if p.is_range}
    start = sds | {name: estimate.field[name] for name in ranges}

    def values_at(point: np.ndarray) -> dict[str, float]:
        return dict(zip(start, np.exp(point) * list(start.values())))

    def log_prior(values: dict[str, float]) -> float:
        scaled = np.array([values[name] for name in sds]) / latent.family.latent_prior_sd
        of_ranges = sum(((np.log(values[k]) - mu) / sd) ** 2 for k, (mu, sd) in ranges.items())
        return float(np.sum(np.log(scaled) - scaled**2 / 2) - of_ranges / 2)

    return latent.mode(values_at, len(start) if separate else 1, log_prior)
