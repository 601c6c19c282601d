"""The description of a model: its family, its field and its effects.

    link(mean) = X beta + offset + field + site noise + effects

Bayes and the simulator take that literally. QL takes the same components as parts of the
outcomes' correlation.
"""

import pkgutil
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

import numpy as np

from qlbayes.model import terms as components
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.labels import same_partition
from qlbayes.model.parameters import Parameter, Prior, Values, latent_sd, share
from qlbayes.model.terms.effect import FIELD, SITE_NOISE, Effect
from qlbayes.model.terms.field import TIMES_FOR_CARRYOVER, Field
from qlbayes.model.terms.site_noise import SiteNoise
from qlbayes.spatial.correlation import Correlation, Independent

for _module in pkgutil.iter_modules(components.__path__):
    import_module(f"{components.__name__}.{_module.name}")  # so that each kind of effect is found


@dataclass(frozen=True, eq=False)
class Model:
    """A design with its requested correlation. Making one refuses what cannot be fitted."""

    design: Design
    correlation: Correlation

    def __post_init__(self) -> None:
        _ = self.field, self.effects

    @property
    def family(self) -> Family:
        return self.design.family

    @cached_property
    def field(self) -> Field | None:
        return None if self.correlation.nugget == 1 else Field(self.correlation, self.design)

    @cached_property
    def site_noise(self) -> SiteNoise:
        """The effect whose size the correlation states. That size may be 0."""
        return SiteNoise(SITE_NOISE, self.design.site, self.design)

    @cached_property
    def effects(self) -> list[Effect]:
        """Every other effect. One that repeats an earlier one's levels is left to that one."""
        effects: list[Effect] = []
        for kind in Effect.__subclasses__():
            for effect in kind.wanted_by(self.design, self.field is not None):
                if not any(same_partition(effect.codes, other.codes) for other in effects):
                    effects.append(effect)
        return effects

    @cached_property
    def sites_have_an_effect(self) -> bool:
        """Whether a random intercept has the sites as its levels, and so is their noise."""
        return any(same_partition(effect.codes, self.design.site) for effect in self.effects)

    @cached_property
    def fixed_nugget(self) -> float | None:
        """The latent share of site noise: as stated, 0 if the data cannot show it, else None."""
        if self.correlation.nugget is not None:
            return self.correlation.nugget
        shows = self.design.replicated or self.family.one_trial_shows_noise
        return None if shows and not self.sites_have_an_effect else 0.0

    @cached_property
    def latent_parameters(self) -> list[Parameter]:
        """The unknowns of the latent model, beside the coefficients.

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
        return parameters + [effect.sd for effect in self.effects]

    def latent_variances(self, values: Values) -> dict[str, float]:
        """By component, its variance on the link's scale. `values` may hold arrays of draws."""
        variances = {}
        if not isinstance(self.correlation, Independent):
            nugget = values["nugget"] if self.fixed_nugget is None else self.fixed_nugget
            if self.field is not None:
                variances[FIELD] = values["field_sd"] ** 2 * (1 - nugget)
            if self.fixed_nugget != 0:
                variances[self.site_noise.name] = values["field_sd"] ** 2 * nugget
        return variances | {effect.name: values[effect.sd.name] ** 2 for effect in self.effects}

    def draw_latent(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """The sum of all components at each row, freshly drawn."""
        variances = self.latent_variances(values)
        total = np.zeros(self.design.n_obs)
        if self.field is not None:
            total += np.sqrt(variances[FIELD]) * self.field.draw(self.field.kernel(values), rng)
        if not isinstance(self.correlation, Independent):
            total += np.sqrt(variances.get(self.site_noise.name, 0)) * self.site_noise.draw(rng)
        for effect in self.effects:
            total += values[effect.sd.name] * effect.draw(rng)
        return total

    @property
    def notes(self) -> list[str]:
        """Where the model is simpler than was asked for, and why."""
        notes = []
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
