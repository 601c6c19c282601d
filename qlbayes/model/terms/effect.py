"""An effect: one independent normal value for each level, shared by the rows of that level.

That is all that the fits, prediction and the simulator know of random intercepts, the intercepts
of times, and noise. A new kind of effect says which rows share a value, and nothing more.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from qlbayes.model.design import Design
from qlbayes.model.parameters import Parameter, latent_sd
from qlbayes.model.targets import Targets

# The names of the components that are not random intercepts.
FIELD = "field"
SITE_NOISE = "site noise"
VISIT_NOISE = "visit noise"
OWN = "each trial's own"


def component_name(label: str) -> str:
    """The name for the effect of a user's column, which may be called "field"."""
    return f"(1|{label})" if label in (FIELD, SITE_NOISE, VISIT_NOISE, OWN) else label


@dataclass(frozen=True, eq=False)
class Effect(ABC):
    """Adds ``value[codes]`` to the linear predictor, with ``value ~ Normal(0, sd)``."""

    name: str  # in tables
    codes: np.ndarray  # each row's level, counted from 0
    design: Design

    @classmethod
    @abstractmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list["Effect"]:
        """The effects of this kind that a design asks for."""

    @abstractmethod
    def find(self, targets: Targets) -> np.ndarray:
        """The level of each new row, or -1 for a level that the fit did not see."""

    @property
    def count(self) -> int:
        """The number of levels."""
        return int(self.codes.max()) + 1

    @property
    def levels(self) -> list[str]:
        """Each level in words."""
        return [str(code) for code in range(self.count)]

    @property
    def sd(self) -> Parameter:
        """Its size on the link's scale."""
        return latent_sd(f"sd[{self.name}]", self.design.family.latent_prior_sd)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One draw for each row, of variance 1."""
        return rng.normal(size=self.count)[self.codes]
