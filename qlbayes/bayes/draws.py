"""Joint draws of a model's unknowns, and the names under which they are recorded."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from qlbayes.model.model import Model
from qlbayes.model.parameters import Values
from qlbayes.model.terms.term import RandomEffect

SAMPLE = ("chain", "draw")
CENTRED = "beta_centred"  # the coefficients on the scale of their priors; see `Priors.to_stated`


def effect_name(effect: RandomEffect) -> str:
    """The variable that holds an effect's value at each level."""
    return f"effect[{effect.name}]"


def level_dimension(effect: RandomEffect) -> str:
    return f"level[{effect.name}]"


def field_dimension(model: Model) -> str:
    """The field has a value for each site, or for each visit if it changes over time."""
    return "visit" if model.field is not None and model.design.visits.repeated else "site"


def plain_name(name: str) -> str:
    """The name as PyMC and ArviZ can hold it: they read "/" and "::" as paths."""
    return name.replace("/", "_").replace("::", "_")


@dataclass(frozen=True, eq=False)
class Draws:
    """Joint draws, with the chains laid end to end. The first axis of each array is the draw."""

    model: Model
    beta: np.ndarray  # conditional, by term
    parameters: dict[str, np.ndarray]  # each of the model's latent parameters
    latent: dict[str, np.ndarray]  # the field and the effects, if these draws have them

    @classmethod
    def of(cls, model: Model, group: xr.Dataset, latent: xr.Dataset | None = None) -> "Draws":
        """From a posterior or a prior by chain and draw, and the latent values of its draws."""
        count = group.sizes["chain"] * group.sizes["draw"]
        recorded = {} if latent is None else latent.data_vars
        return cls(
            model=model,
            beta=group["beta"].values.reshape(count, -1),
            parameters={p.name: group[p.name].values.ravel() for p in model.latent_parameters},
            latent={str(name): recorded[name].values.reshape(count, -1) for name in recorded},
        )

    def __len__(self) -> int:
        return len(self.beta)

    @property
    def field(self) -> np.ndarray | None:
        """The field plus the noise of the sites, by `field_dimension`."""
        return self.latent.get("field")

    @cached_property
    def variances(self) -> dict[str, Any]:
        """By component, the draws of its variance on the link's scale."""
        return self.model.latent_variances(self.parameters)  # type: ignore[arg-type]

    @cached_property
    def sd(self) -> np.ndarray:
        """The SD of all components together."""
        return np.sqrt(sum(self.variances.values(), np.zeros(len(self))))

    def values(self, which: Any) -> Values:
        """The parameters of one draw, or typical of several: the mean, geometric for a range."""
        typical = {}
        for parameter in self.model.latent_parameters:
            chosen = self.parameters[parameter.name][which]
            mean = np.exp(np.mean(np.log(chosen))) if parameter.is_range else np.mean(chosen)
            typical[parameter.name] = float(mean)
        return typical

    def eta(self, draw: int) -> np.ndarray:
        """The linear predictor of the fitted rows in one draw, with every component."""
        design = self.model.design
        eta = design.X @ self.beta[draw] + design.offset
        if self.field is not None:
            eta += self.field[draw, design.site if self.model.field is None else design.visit]
        for effect in self.model.effects:
            eta += self.latent[effect_name(effect)][draw, effect.codes]
        return eta

    def population(self, X: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The mean response with every component integrated out, as (draw, row)."""
        rows, which = np.unique(np.column_stack([X, offset]), axis=0, return_inverse=True)
        means = np.array([self._population(rows, draw) for draw in range(len(self))])
        return means[:, which.ravel()]

    def _population(self, rows: np.ndarray, draw: int) -> np.ndarray:
        """`rows` holds the model matrix, and then the offset."""
        family = self.model.family
        return family.mean(family.marginal(rows @ np.append(self.beta[draw], 1), self.sd[draw]))
