"""The model: a family, a design and the latent terms.

    link(mean) = X beta + offset + sum over the terms of Z u,    u ~ Normal(0, Sigma)

Bayes and the simulator take that literally. QL takes the same terms as parts of the outcomes'
covariance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qlbayes.errors import DataError
from qlbayes.linalg.layout import same_partition
from qlbayes.linalg.priors import TermPrior
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.outcomes import KnownTerm, LatentSum
from qlbayes.model.parameters import Parameter, Prior, Values, latent_sd, share
from qlbayes.model.targets import Targets
from qlbayes.model.terms.area_field import AreaField
from qlbayes.model.terms.field import TIMES_FOR_CARRYOVER, Field
from qlbayes.model.terms.grouped import RandomIntercept, RandomSlopes
from qlbayes.model.terms.noise import SiteNoise, TimeIntercept, VisitNoise
from qlbayes.model.terms.term import FIELD, SITE_NOISE, RandomEffect, Term
from qlbayes.spatial.correlation import BYM2, Correlation, Independent

EFFECT_KINDS = (RandomIntercept, RandomSlopes, TimeIntercept, VisitNoise)


class Smooth(NamedTuple):
    """A term ``s(z)``. It belongs to the mean, so its curves are columns of X.

    Their coefficients are independent normals with mean 0, which is the roughness penalty.
    """

    name: str
    columns: list[int]  # of its curves; its linear column is not penalised
    sd: Parameter  # of those coefficients; also that of a typical row's departure from the line


@dataclass(frozen=True, eq=False)
class Model:
    """A design with its requested correlation. Making one refuses what cannot be fitted."""

    design: Design
    correlation: Correlation
    effect_kinds: tuple[type[RandomEffect], ...] = EFFECT_KINDS  # each says if a design wants it

    def __post_init__(self) -> None:
        _ = self.field
        for first, second in combinations(self.effects, 2):
            _refuse_duplicate(first, second)

    @property
    def family(self) -> Family:
        return self.design.family

    def with_family(self, family: Family) -> "Model":
        """The same model, with its family set in another way."""
        if vars(family) == vars(self.family):
            return self
        return replace(self, design=replace(self.design, family=family))

    @cached_property
    def terms(self) -> list[Term]:
        """The latent terms: any field, any site noise, and the other random effects."""
        field = [] if self.field is None else [self.field]
        has_noise = self.fixed_nugget != 0 and not isinstance(self.correlation, Independent)
        return [*field, *([self.site_noise] if has_noise else []), *self.effects]

    @cached_property
    def field(self) -> Field | None:
        kind = AreaField if isinstance(self.correlation, BYM2) else Field
        return None if self.correlation.nugget == 1 else kind.of(self.correlation, self.design)

    @cached_property
    def site_noise(self) -> SiteNoise:
        """The random effect whose size the correlation states. That size may be 0."""
        return SiteNoise(SITE_NOISE, self.design.site, self.design)

    @cached_property
    def effects(self) -> list[RandomEffect]:
        """The terms with SDs of their own: all but the field and the site noise."""
        has_field = self.field is not None
        return [e for kind in self.effect_kinds for e in kind.wanted_by(self.design, has_field)]

    @cached_property
    def smooths(self) -> list[Smooth]:
        design, smooths = self.design, []
        for name in design.formula.smooths:
            curves = [k for k in design.term_columns[name] if design.penalised[k]]
            sd = latent_sd(f"sd[{name}]", self.family.latent_prior_sd)
            smooths.append(Smooth(name, curves, sd))
        return smooths

    @cached_property
    def sites_have_an_effect(self) -> bool:
        """Whether a random intercept has the sites as its levels, and so is their noise."""
        return any(_same_design(effect, self.site_noise) for effect in self.effects)

    @cached_property
    def fixed_nugget(self) -> float | None:
        """The latent share of site noise: as stated, 0 if the data cannot show it, else None."""
        if self.correlation.nugget is not None:
            return self.correlation.nugget
        shows = self.design.replicated or self.family.one_trial_shows_noise
        return None if shows and not self.sites_have_an_effect else 0.0

    @cached_property
    def latent_parameters(self) -> list[Parameter]:
        """The hyperparameters of the latent terms.

        ``field_sd`` is the SD of the field and the site noise together, and ``nugget`` is the
        noise's share of that variance.
        """
        parameters = []
        if not isinstance(self.correlation, Independent):
            parameters.append(latent_sd("field_sd", self.family.latent_prior_sd))
        if self.field is not None:
            parameters += self.field.parameters
        if self.fixed_nugget is None:
            parameters.append(share("nugget", Prior("Beta", (1, 3))))  # mostly field, a priori
        for effect in self.effects:
            parameters += [*effect.sds, *effect.parameters]
        return parameters

    @cached_property
    def hyperparameters(self) -> list[Parameter]:
        """Every parameter but the coefficients: of the latent terms, smooths and family."""
        of_smooths = [smooth.sd for smooth in self.smooths]
        return [*self.latent_parameters, *of_smooths, *self.family.parameters]

    def latent_variances(self, values: Values) -> dict[str, float]:
        """Each variance component, on the link's scale.

        Only arithmetic is used, so `values` may hold arrays of draws or symbolic variables.
        """
        variances = {}
        if not isinstance(self.correlation, Independent):
            nugget = values["nugget"] if self.fixed_nugget is None else self.fixed_nugget
            if self.field is not None:
                variances[FIELD] = values["field_sd"] ** 2 * (1 - nugget)
            if self.fixed_nugget != 0:
                variances[SITE_NOISE] = values["field_sd"] ** 2 * nugget
        for effect in self.effects:
            for name, sd in zip(effect.components, effect.sds):
                variances[name] = values[sd.name] ** 2
        return variances

    def priors(self, values: Values) -> dict[str, TermPrior]:
        """By term, its prior at these values of the hyperparameters."""
        variances = self.latent_variances(values)
        return {term.name: term.prior(variances, values) for term in self.terms}

    def row_variance(self, values: Values, targets: Targets | None = None) -> np.ndarray:
        """For each fitted or new row, the variance of the sum of all terms."""
        priors = self.priors(values)
        total = np.zeros(self.design.n_obs if targets is None else len(targets.rows))
        for term in self.terms:
            Z = term.Z if targets is None else term.Z_at(targets)
            total += priors[term.name].row_variance(Z)
        return total

    def latent_sum(self, values: Values) -> LatentSum:
        """The sum of all terms at the fitted rows, at these values of the hyperparameters."""
        priors = self.priors(values)
        terms = [KnownTerm(term.Z, priors[term.name]) for term in self.terms]
        return LatentSum(terms, self.design.n_obs)

    @property
    def notes(self) -> list[str]:
        """Where the model is simpler than was asked for, and why."""
        notes = [note for term in self.terms for note in term.notes]
        times = self.design.times
        if times is not None and self.field and len(times.values) < TIMES_FOR_CARRYOVER:
            notes.append(
                f"With {len(times.values)} times, a lasting field cannot be told from one that "
                "fades slowly. So a simpler model is fitted: a lasting part, and one new each time."
            )
        if times is not None and (terms := self.design.terms_that_fix(times.codes)):
            notes.append(
                f"{' and '.join(terms)} gives each time its own mean, so times have no random "
                f"intercept. Its test compares these very times, and says nothing of others."
            )
        if self.field and self.sites_have_an_effect:
            notes.append(
                "A random intercept has the sites as its levels, so it is their noise too."
            )
        return notes


def _same_design(first: Term, second: Term) -> bool:
    """Whether two terms have the same levels and the same first column."""
    same_column = np.array_equal(first.Z.columns[:, 0], second.Z.columns[:, 0])
    return same_column and same_partition(first.codes, second.codes)


def _refuse_duplicate(first: Term, second: Term) -> None:
    if _same_design(first, second):
        raise DataError(
            f"The random terms {first.name} and {second.name} divide the rows in the same way, so "
            f"they cannot be told apart. Remove one."
        )
    if shared := {first.name, *first.components} & {second.name, *second.components}:
        raise DataError(f"Two random terms are called {shared.pop()!r}. Remove or rename one.")
