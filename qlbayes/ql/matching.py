"""The latent normal model that matches a QL fit (docs/models.md, "Prediction").

QL fits only means and covariances, and a local prediction needs a distribution. So each component
of the covariance becomes a normal term on the link's scale, of the size that would give the
outcomes that covariance. Under the identity link that is the very model that QL fitted.

Under any other link the match is only a start. QL's variance can be 0, or more than any latent
term could give, and the outcomes' range is shorter than the field's. So the SDs, the ranges and
the family's parameters then move to their posterior mode, under the priors of the Bayesian model.
On the log scale that mode is never 0 (Chung et al. 2013). They also move under the identity link
if the residual variance or all the rest is fitted as 0, since intervals would have no width.
"""

from dataclasses import dataclass

import numpy as np

from qlbayes import ep
from qlbayes.ep.mode import Evaluation, find_mode
from qlbayes.ep.plan import Plan
from qlbayes.ep.propagate import log_likelihood_near
from qlbayes.errors import warn
from qlbayes.linalg.priors import TermPrior
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.model import Model
from qlbayes.model.parameters import Prior
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import FIELD, RandomEffect, Term
from qlbayes.ql.latent_posterior import LatentPosterior
from qlbayes.ql.record import Estimate
from qlbayes.ql.variance_components import ROW_NOISE, VarianceComponents

TOLERANCE = 0.05  # of EP, in posterior SDs, for the worst row
SEARCHED_ROWS = 5_000  # more give QL the sizes well enough, and make the search dear
# The cost grows as the square of the neighbours. A large map's variances are known, so only its
# predictions need be accurate, and they do with fewer than a likelihood.
LARGE_MAP = 50_000  # rows
FEW_NEIGHBOURS = 10
LARGEST_MATCH = 2.5  # times the prior's scale; a larger SD hardly shows in the covariance
START_SDS = (0.1, 1.5)  # the search starts within these multiples of a half-normal prior's scale
NEARLY_NONE = 0.01  # a share of the variance that counts as 0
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
    """Some terms, with the shapes that QL fitted. `values` are those of the `_hyperpriors`."""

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
        if design.n_obs > LARGE_MAP:
            self._problem.plan = Plan(neighbours=FEW_NEIGHBOURS)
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

    def family_at(self, values: dict[str, float]) -> Family:
        return self.family.at(self.family.values | values)

    def _at(self, values: dict[str, float]) -> tuple[Family, dict[str, TermPrior], ep.NormalPrior]:
        return self.family_at(values), self.priors(values), self._beta_prior

    def propagate(self, values: dict[str, float]) -> ep.Approximation:
        approximation = ep.propagate(
            self._problem, *self._at(values), start=self._cavity, tolerance=TOLERANCE
        )
        self._cavity = approximation.cavity
        return approximation

    def mode(self, start: dict[str, float], hyperpriors: dict[str, Prior]) -> dict[str, float]:
        """Of the posterior of the logs of the values."""
        start = {name: _plausible(hyperpriors[name], value) for name, value in start.items()}

        def values_at(point: np.ndarray) -> dict[str, float]:
            return dict(zip(start, np.exp(point) * list(start.values())))

        def log_prior(point: np.ndarray) -> float:
            return sum(_log_density(hyperpriors[k], v) for k, v in values_at(point).items())

        def evaluate(point: np.ndarray) -> Evaluation:
            fit = self.propagate(values_at(point))

            def tangent(near: np.ndarray) -> float:
                if (near == point).all():
                    return fit.log_marginal_likelihood
                return log_likelihood_near(fit, self._problem, *self._at(values_at(near)))

            return Evaluation(fit.log_marginal_likelihood, tangent)

        return values_at(find_mode(evaluate, log_prior, np.zeros(len(start))).point)


def matching_posterior(
    model: Model, estimate: Estimate, components: VarianceComponents, family: Family
) -> LatentPosterior:
    """The posterior of that model. `family` has its own parameters as they are given the terms."""
    design = model.design
    shared = components.shared if model.field is not None or model.effects else {}
    total = sum(shared.values())
    sd = components.latent_sd(total)
    if family.is_linear:
        searched = not NEARLY_NONE < total / components.dispersion < 1 - NEARLY_NONE
    else:
        searched = (
            design.n_obs <= SEARCHED_ROWS or not 0 < sd < LARGEST_MATCH * family.latent_prior_sd
        )
    searched = searched and bool(shared)
    values = {name: sd * np.sqrt(part / (total or 1)) for name, part in shared.items()}
    if not searched:
        values = {name: value for name, value in values.items() if value > 0}

    # A smooth is steeper given the latent terms than on average over them, as any effect is.
    usable_sd = min(sd, START_SDS[1] * family.latent_prior_sd)
    steeper = np.ptp(family.conditional(components.typical_eta + np.array([-0.5, 0.5]), usable_sd))
    latent = _LatentModel(model, estimate, family, list(values), steeper)
    if searched:
        hyperpriors = _hyperpriors(model, family, list(values))
        fitted = values | estimate.field | family.values
        values = latent.mode({name: fitted[name] for name in hyperpriors}, hyperpriors)
    approximation = latent.propagate(values)
    if not approximation.converged:
        warn(
            f"Expectation propagation did not settle, so local predictions may be off by "
            f"{approximation.error:.2g} of their SDs. Compare them with those of qb.fit_bayes."
        )
    priors = dict(zip(latent.terms, latent.priors(values).values()))
    return LatentPosterior(design, latent.family_at(values), priors, approximation)


def _hyperpriors(model: Model, family: Family, terms: list[str]) -> dict[str, Prior]:
    """Of what is searched: the SD of each term, the open ranges and the family's parameters."""
    others = [*(model.field.parameters if model.field else []), *family.parameters]
    priors = dict.fromkeys(terms, Prior("HalfNormal", (family.latent_prior_sd,)))
    positive = ("HalfNormal", "LogNormal")
    return priors | {p.name: p.prior for p in others if p.prior.distribution in positive}


def _log_density(prior: Prior, value: float) -> float:
    """Of the value's logarithm, up to a constant."""
    if prior.distribution == "HalfNormal":
        return np.log(value) - (value / prior.arguments[0]) ** 2 / 2
    mean, sd = prior.arguments
    return -(((np.log(value) - mean) / sd) ** 2) / 2


def _plausible(prior: Prior, value: float) -> float:
    """The nearest value at which a search can start."""
    if prior.distribution == "HalfNormal":
        return np.clip(value, *np.multiply(START_SDS, prior.arguments[0]))
    mean, sd = prior.arguments
    return np.clip(value, np.exp(mean - 2 * sd), np.exp(mean + 2 * sd))
