"""The posterior that NUTS samples, in the model's own variables.

`Posterior.log_density` states it. `density` compiles the same function in coordinates that suit
NUTS, and a test holds the two equal but for the Jacobian.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from qlbayes.bayes.distributions import logpdf
from qlbayes.bayes.nuts.fields import FLAT, KernelField, share_of_field
from qlbayes.bayes.nuts.parameters import Hyperparameters, Transform
from qlbayes.bayes.nuts.terms import Column, FieldPart, LatentTerm, latent_terms
from qlbayes.bayes.priors import Priors
from qlbayes.model.model import Model
from qlbayes.model.parameters import Values

BULK = [0.025, 0.975]  # the quantiles of each hyperparameter at which the field must be accurate


@dataclass(frozen=True, eq=False)
class Posterior:
    """A model with its priors. Its latent values u are the nodes of each term in turn."""

    model: Model
    priors: Priors
    coefficients: list[Transform]  # as their priors are stated; a smooth's curves are `terms`
    hyperparameters: Hyperparameters
    terms: list[LatentTerm]

    @classmethod
    def of(cls, model: Model, priors: Priors) -> "Posterior":
        """With the cheapest approximation of the field."""
        coefficients = [Transform(prior) for prior in priors.coefficients.values()]
        hyperparameters = Hyperparameters(model, priors)
        terms = latent_terms(model, priors, hyperparameters.values(hyperparameters.median))
        return cls(model, priors, coefficients, hyperparameters, terms)

    def log_density(self, b: np.ndarray, theta: Values, u: np.ndarray) -> float:
        """Of the coefficients b, the hyperparameters theta and the latent values u."""
        design = self.model.design
        family = design.family.at(theta)
        log_likelihood = family.log_density(design.y, design.trials, self.eta(b, u)).sum()
        return self.log_prior(b, theta) + self.log_latent_prior(u, theta) + log_likelihood

    def eta(self, b: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The linear predictor. Any leading axes are draws."""
        eta = self.model.design.offset + b @ self.X.T
        for term, values in zip(self.terms, self.by_term(u)):
            eta = eta + term.multiplier * term.centred(values)[..., term.node]
        return eta

    def log_prior(self, b: np.ndarray, theta: Values) -> float:
        transforms = self.hyperparameters.transforms
        names = set(theta) - ({"angle"} if self.priors.longer_range_first else set())  # uniform
        pairs = [*zip(self.coefficients, b), *((transforms[name], theta[name]) for name in names)]
        return float(sum(logpdf(transform.prior, np.array(value)) for transform, value in pairs))

    def log_latent_prior(self, u: np.ndarray, theta: Values) -> float:
        """Each node is normal about the weighted sum of its conditioning set."""
        total = 0.0
        for term, first, values in zip(self.terms, self.first_nodes, self.by_term(u)):
            sets, weights = term.sets, term.weights(theta)
            summands = sets.on_members(weights) * u[first + sets.members]
            mean = np.bincount(sets.owner, summands, len(term))
            sd = weights[sets.sd_at]
            each = stats.norm.logpdf(values, mean, np.sqrt(term.variance(theta)) * sd)
            total += each[sd < np.sqrt(FLAT)].sum()  # the others have flat priors
        return total

    # From the sampler's variables to the model's.

    def theta(self, x: np.ndarray) -> dict[str, Any]:
        """The hyperparameters, from all the unconstrained parameters along the last axis."""
        return self.hyperparameters.values(np.moveaxis(x, -1, 0)[len(self.coefficients) :])

    @cached_property
    def to_beta(self) -> np.ndarray:
        """The matrix from b to `beta`, but for the smooths' curves."""
        return np.linalg.inv(self.priors.to_stated(self.model.design))[:, self.priors.unpenalised]

    @cached_property
    def X(self) -> np.ndarray:
        """The columns that b multiplies."""
        return self.model.design.X @ self.to_beta

    @cached_property
    def first_nodes(self) -> np.ndarray:
        """Where each term starts in u; and then the length of u."""
        return np.cumsum([0, *map(len, self.terms)])

    def by_term(self, u: np.ndarray) -> list[np.ndarray]:
        return np.split(u, self.first_nodes[1:], axis=-1)[:-1]

    def beta(self, b: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Every coefficient of the design. The smooths' nodes come first, so u may stop there."""
        beta = b @ self.to_beta.T
        columns = {smooth.name: smooth.columns for smooth in self.model.smooths}
        for term, values in zip(self.terms, self.by_term(u)):
            if isinstance(term, Column) and term.name in columns:
                beta[..., columns[term.name]] += values * term.loadings
        return beta

    def latent(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """By term of the model, its value at each level; and by column, if it has several."""
        totals = dict.fromkeys((term.name for term in self.model.terms), np.zeros((), u.dtype))
        for term, values in zip(self.terms, self.by_term(u)):
            if isinstance(term, FieldPart):
                totals[term.name] = (
                    totals[term.name] + term.centred(values)[..., term.node_of_visit]
                )
            elif isinstance(term, Column) and term.name in totals:
                part = np.multiply.outer(values, term.loadings.astype(u.dtype))
                totals[term.name] = totals[term.name] + (part if part.shape[-1] > 1 else values)
        return totals

    # The accuracy of Vecchia's approximation.

    @property
    def solver(self) -> str:
        names = dict.fromkeys(t.space.name for t in self.terms if isinstance(t, FieldPart))
        return "; over time, ".join(names) or "no spatial field"

    def refined(self, draws: dict[str, np.ndarray]) -> "Posterior":
        """With enough neighbours for the field at these draws of the hyperparameters."""
        typical = {name: np.median(values) for name, values in draws.items()}
        terms = list(self.terms)
        for k, term in enumerate(terms):
            if isinstance(term, FieldPart) and isinstance(term.space, KernelField):
                space = term.space.good_enough(typical, self._bulk(draws), term.fading)
                terms[k] = FieldPart.of(self.model, space, term.fading)
        return replace(self, terms=terms)

    def field_error(self, draws: dict[str, np.ndarray]) -> float:
        """The largest error in the field's correlation over the bulk of these draws."""
        bulk = self._bulk(draws)
        total = np.zeros(len(bulk))
        for term in self.terms:
            if isinstance(term, FieldPart) and isinstance(term.space, KernelField):
                errors = [term.space.error(theta, from_table=True) for theta in bulk]
                total += np.multiply(errors, [share_of_field(v, term.fading) for v in bulk])
        return float(total.max())

    def _bulk(self, draws: dict[str, np.ndarray]) -> list[Values]:
        """The draws at either end of each of the field's hyperparameters."""
        chosen = set()
        for parameter in self.model.field.parameters if self.model.field else []:
            ranked = np.argsort(draws[parameter.name], axis=None)
            chosen |= {ranked[int(share * len(ranked))] for share in BULK}
        return [{name: d.flat[draw] for name, d in draws.items()} for draw in chosen or [0]]
