"""Joint draws of parameters and latent terms, and the names under which they are recorded."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from qlbayes.bayes.priors import Priors
from qlbayes.linalg.priors import TermDesign
from qlbayes.model.families import Family
from qlbayes.model.marginal import VALUES_AT_ONCE, Marginaliser
from qlbayes.model.model import Model, Smooth
from qlbayes.model.parameters import Values
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import RandomEffect

SAMPLE = ("chain", "draw")
CENTRED = "beta_centred"  # the coefficients on the scale of their priors; see `Priors.to_stated`


def effect_name(effect: RandomEffect) -> str:
    """The variable that holds an effect's value at each level."""
    return f"effect[{effect.name}]"


def level_dimension(effect: RandomEffect) -> str:
    return f"level[{effect.name}]"


def column_dimension(effect: RandomEffect) -> str:
    """For an effect with several values a level, such as an intercept and a slope."""
    return f"column[{effect.name}]"


def curves_name(smooth: Smooth) -> str:
    """The variable that holds a smooth's penalised coefficients."""
    return f"curves[{smooth.name}]"


def centred_dimension(model: Model) -> str:
    """That of `CENTRED`, which lacks the penalised coefficients."""
    return "unpenalised_term" if model.smooths else "term"


def field_dimension(model: Model) -> str:
    """The field has a value for each site, or for each visit if it changes over time."""
    return "visit" if model.field is not None and model.design.visits.repeated else "site"


def plain_name(name: str) -> str:
    """The name as PyMC and ArviZ can hold it: they read "/" and "::" as paths."""
    return name.replace("/", "_").replace("::", "_")


def one_direction(parameters: dict[str, np.ndarray], priors: Priors) -> dict[str, np.ndarray]:
    """The same fields, with angles within 90 degrees of their mean, so that they can be averaged.

    A half turn changes nothing. Nor does a quarter turn with the ranges swapped.
    """
    if not priors.any_direction:
        return parameters
    parameters = dict(parameters)
    angle = parameters["angle"]
    if priors.longer_range_first:
        first, second = (parameters[name] for name in priors.ranges)
        angle = angle + 90 * (second > first)
        parameters[priors.ranges[0]] = np.maximum(first, second)
        parameters[priors.ranges[1]] = np.minimum(first, second)
    mean = np.angle(np.mean(np.exp(2j * np.radians(angle))), deg=True) / 2 % 180
    parameters["angle"] = mean - 90 + (angle - mean + 90) % 180
    return parameters


@dataclass(frozen=True, eq=False)
class Draws:
    """Joint draws, with the chains laid end to end. The first axis of each array is the draw."""

    model: Model
    beta: np.ndarray  # conditional, by term
    parameters: dict[str, np.ndarray]  # each of the model's hyperparameters
    latent: dict[str, np.ndarray]  # the field and the effects, if these draws have them

    @classmethod
    def of(cls, model: Model, group: xr.Dataset, latent: xr.Dataset | None = None) -> "Draws":
        """From a posterior or a prior by chain and draw, and the latent values of its draws."""
        count = group.sizes["chain"] * group.sizes["draw"]
        recorded = {} if latent is None else latent.data_vars
        return cls(
            model=model,
            beta=group["beta"].values.reshape(count, -1),
            parameters={p.name: group[p.name].values.ravel() for p in model.hyperparameters},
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
    def typical_variances(self) -> dict[str, np.ndarray]:
        """By component, the variance that it gives a row. For a slope, that is the average row."""
        squares = dict.fromkeys(self.variances, 1.0)
        for effect in self.model.effects:
            components = np.array(effect.column_components)
            by_column = np.mean(effect.Z.columns**2, axis=0)
            squares |= {name: by_column[components == name].sum() for name in effect.components}
        return {name: variance * squares[name] for name, variance in self.variances.items()}

    @cached_property
    def sd(self) -> np.ndarray:
        """The SD of all components together, for a typical row; `row_sd` has each row's."""
        return np.sqrt(sum(self.typical_variances.values(), np.zeros(len(self))))

    @cached_property
    def rows_share_sd(self) -> bool:
        """Whether `sd` is every row's, as it is without random slopes or areas."""
        return np.allclose(self.model.row_variance(self.values(0)), self.sd[0] ** 2, 1e-9, 0)

    def row_sd(
        self, designs: Mapping[str, TermDesign] | None = None, draws: Any = slice(None)
    ) -> np.ndarray:
        """The SD of all terms together, as (draw, row), by default for the fitted rows.

        Rows may share one column.
        """
        if self.rows_share_sd:
            return self.sd[draws, None]
        values = {name: each[draws] for name, each in self.parameters.items()}
        variances = {name: each[draws] for name, each in self.variances.items()}
        total = np.zeros(1)
        for term in self.model.terms:
            Z = term.Z if designs is None else designs[term.name]
            if isinstance(term, RandomEffect):
                # Each independent normal behind a level's values adds its squared loading.
                sds = np.sqrt([variances[name] for name in term.column_components])
                for column in zip(*term.correlation_factor(values)):
                    factor = np.array([sd * entry for sd, entry in zip(sds, column)])
                    total = total + (factor.T @ Z.columns.T) ** 2
            else:
                unit = term.prior({term.name: 1.0}, self.values(0)).row_variance(Z)
                total = total + np.outer(variances[term.name], unit)
        return np.sqrt(total)

    def family(self, draw: int) -> Family:
        """With its own parameters at their values in one draw."""
        return self.model.family.at({name: v[draw] for name, v in self.parameters.items()})

    def marginal_beta(self) -> np.ndarray:
        """The marginal coefficients of every draw."""
        marginal = np.empty(self.beta.shape)
        marginalise = Marginaliser(self.model.design, self.rows_share_sd)
        by_sd = np.argsort(self.sd)  # draws of a like SD are the quickest to integrate together
        for start in range(0, len(self), marginalise.draws_at_once):
            some = by_sd[start : start + marginalise.draws_at_once]
            marginal[some] = marginalise(self.beta[some], self.row_sd(draws=some))
        return marginal

    def values(self, which: Any) -> Values:
        """The parameters of one draw, or typical of several: the mean, geometric for a range."""
        typical = {}
        for parameter in self.model.hyperparameters:
            chosen = self.parameters[parameter.name][which]
            mean = np.exp(np.mean(np.log(chosen))) if parameter.is_range else np.mean(chosen)
            typical[parameter.name] = float(mean)
        return typical

    def eta(self, draws: int | slice) -> np.ndarray:
        """The linear predictor of the fitted rows, with every component, in one draw or several."""
        design = self.model.design
        eta = self.beta[draws] @ design.X.T + design.offset
        if self.field is not None:
            eta += self.field[draws][..., design.site if self.model.field is None else design.visit]
        for effect in self.model.effects:
            by_level = self.latent[effect_name(effect)].reshape(len(self), effect.count, -1)
            eta += effect.Z.times(by_level[draws])
        return eta

    def batches(self) -> Iterator[tuple[slice, Family, np.ndarray]]:
        """A few draws at a time: their positions, their family, and `eta` as (draw, row)."""
        size = max(VALUES_AT_ONCE // self.model.design.n_obs, 1)
        for start in range(0, len(self), size):
            some = slice(start, start + size)
            columns = {name: values[some, None] for name, values in self.parameters.items()}
            yield some, self.model.family.at(columns), self.eta(some)

    def population(self, targets: Targets, rows: Any = slice(None)) -> np.ndarray:
        """The mean response with every component integrated out, as (draw, row)."""
        terms = [] if self.rows_share_sd else self.model.terms
        family = self.model.family
        sd = self.row_sd({term.name: term.Z_at(targets).at(rows) for term in terms})
        distinct = np.column_stack([targets.X[rows], targets.offset[rows]])
        which = np.arange(len(distinct))
        if self.rows_share_sd:  # rows that are alike need be integrated only once
            distinct, which = np.unique(distinct, axis=0, return_inverse=True)
        means = np.empty((len(self), len(distinct)))
        by_sd = np.argsort(self.sd)
        for some in np.array_split(by_sd, min(means.size // VALUES_AT_ONCE + 1, len(self))):
            eta = self.beta[some] @ distinct[:, :-1].T + distinct[:, -1]
            means[some] = family.mean(family.marginal(eta, sd[some]))
        return means[:, which.ravel()]
