"""Default priors scaled to the data, and the user's own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qlbayes.bayes.coefficient_prior import default_prior
from qlbayes.bayes.distributions import (
    by_name,
    from_dict,
    in_words,
    quantiles,
    to_dict,
    why_unusable,
)
from qlbayes.bayes.standard import Normal, Uniform
from qlbayes.errors import DataError, unknown
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.parameters import ANGLE, Parameter


@dataclass(frozen=True, eq=False)
class Priors:
    """A distribution for each unknown, in the user's units. They are independent.

    The penalised coefficients of a smooth have none: they are normal, with the smooth's SD.
    """

    coefficients: dict[str, Any]  # by term, for ``decorrelating @ centring @ beta``; conditional
    parameters: dict[str, Any]  # for each of the model's hyperparameters
    ranges: list[str]  # those of the parameters that are distances
    given: dict[str, Any]  # the priors that the user chose, under the user's names
    own_terms: list[str]  # the terms whose priors the user chose
    centring: np.ndarray  # takes a default intercept, or levels, to the covariates' means
    decorrelating: np.ndarray  # takes from a coefficient its regression on those before it
    unpenalised: np.ndarray  # the position in `beta` of each of the `coefficients`

    @property
    def any_direction(self) -> bool:
        """Whether an angle is estimated under its default, uniform prior."""
        return "angle" in self.parameters and "angle" not in self.given

    @property
    def longer_range_first(self) -> bool:
        """Whether nothing tells two ranges apart, so that the longer is reported first."""
        plain = [to_dict(self.parameters[name]) for name in self.ranges]
        return self.any_direction and len(plain) == 2 and plain[0] == plain[1]

    def to_stated(self, design: Design) -> np.ndarray:
        """The matrix that takes `beta` to the values that its priors are stated for.

        Its determinant is 1, so the prior density of `beta` needs no Jacobian.
        """
        return self.decorrelating @ self.centring

    def around(self, draws: dict[str, np.ndarray]) -> "Priors":
        """The same, with the default prior of an angle over the half turn that holds its draws."""
        if not self.any_direction:
            return self
        middle = (draws["angle"].min() + draws["angle"].max()) / 2
        uniform = Uniform(middle - 90, middle + 90)
        return replace(self, parameters=self.parameters | {"angle": uniform})

    def table(self, units: str) -> pd.DataFrame:
        """By unknown: its prior in words, its central 95%, and a note such as the `units`."""
        measures = dict.fromkeys(self.ranges, units) | {"angle": "degrees"}
        described = [
            *self._marginals(),
            *((name, prior, measures.get(name, "")) for name, prior in self.parameters.items()),
        ]
        rows = [
            (name, in_words(prior), *quantiles(prior, [0.025, 0.975]), note)
            for name, prior, note in described
        ]
        columns = ["parameter", "prior", "2.5%", "97.5%", "note"]
        return pd.DataFrame(rows, columns=columns).set_index("parameter")

    def _marginals(self) -> Iterator[tuple[str, Any, str]]:
        """Each term, the prior of its coefficient taken alone, and what qualifies that."""
        stated = list(self.coefficients.values())
        own = np.ix_(self.unpenalised, self.unpenalised)
        mixing = np.linalg.inv(self.decorrelating[own])
        is_mixed = self.decorrelating[own] != np.eye(len(stated))
        is_centred = (self.centring[own] != np.eye(len(stated))).any(axis=1)
        for k, (term, prior) in enumerate(self.coefficients.items()):
            notes = []
            if is_centred[k] or (term == "Intercept" and term not in self.own_terms):
                notes.append("at the covariates' means")
            if is_mixed[k].any() or is_mixed[:, k].any():
                parts = np.flatnonzero(mixing[k])
                mean = mixing[k, parts] @ [stated[j].mu for j in parts]
                sd = np.linalg.norm(mixing[k, parts] * [stated[j].sigma for j in parts])
                prior = Normal(mean, sd)
                notes.append("correlated")
            yield term, prior, "; ".join(notes)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for storage. Defaults are stored too, in case they ever change."""
        return {
            "coefficients": {name: to_dict(prior) for name, prior in self.coefficients.items()},
            "field": {name: to_dict(prior) for name, prior in self.parameters.items()},
            "given": {name: to_dict(prior) for name, prior in self.given.items()},
            "own_terms": self.own_terms,
            "centring": self.centring.tolist(),
            "decorrelating": self.decorrelating.tolist(),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any], model: Model) -> "Priors":
        """The inverse of `to_dict`, for the model that the priors were made for."""
        design = model.design
        # A file without the two matrices has independent priors, and may centre the intercept.
        identity = np.eye(len(design.terms))
        centring = identity.copy()
        if design.intercept is not None and "Intercept" not in stored["own_terms"]:
            centring[design.intercept] += design.centre
        return cls(
            coefficients={name: from_dict(plain) for name, plain in stored["coefficients"].items()},
            parameters={name: from_dict(plain) for name, plain in stored["field"].items()},
            ranges=_range_names(model),
            given={name: from_dict(plain) for name, plain in stored["given"].items()},
            own_terms=stored["own_terms"],
            centring=np.array(stored.get("centring", centring)),
            decorrelating=np.array(stored.get("decorrelating", identity)),
            unpenalised=np.flatnonzero(~design.penalised),
        )


def make_priors(model: Model, given: Mapping[str, Any] | None) -> Priors:
    """The model's default priors, with those in `given` replaced."""
    if model.correlation.site_share is not None:
        raise DataError(
            "site_share belongs to QL: a latent nugget is always shared by the rows of a site. "
            "Leave it out."
        )
    if not isinstance(given, Mapping | None):
        raise DataError('priors must be a dict, such as {"field_sd": preliz.HalfNormal(1)}.')
    given = dict(given or {})
    design = model.design
    terms = [term for term, penalised in zip(design.terms, design.penalised) if not penalised]
    parameters = {
        parameter.name: by_name(parameter.prior.distribution, *parameter.prior.arguments)
        for parameter in model.hyperparameters
    }
    explicit_terms = {f"beta[{term}]": term for term in terms}
    own = {}
    for name, prior in given.items():
        meant = [parameter for parameter in model.hyperparameters if _covers(name, parameter)]
        if meant and name in terms and f"beta[{name}]" not in given:
            raise DataError(
                f"{name!r} is both a term and a parameter of the field. Give the term's prior "
                f"as 'beta[{name}]'; then {name!r} means the field's."
            )
        term = explicit_terms.get(name, name)
        if not meant and term not in terms:
            raise unknown("estimated parameter", name, [*terms, *parameters])
        _refuse_unusable(name, prior)
        for parameter in meant:
            _refuse_other_support(name, prior, parameter)
            parameters[parameter.name] = given.get(parameter.name, prior)  # its own name wins
        if not meant:
            own[term] = prior

    defaults = [term for term in terms if term not in own]
    joint = default_prior(design, np.array([term in defaults for term in design.terms]))
    normals = {term: Normal(mean, sd) for term, mean, sd in zip(defaults, joint.mean, joint.sd)}
    return Priors(
        coefficients={term: own[term] if term in own else normals[term] for term in terms},
        parameters=parameters,
        ranges=_range_names(model),
        given=given,
        own_terms=list(own),
        centring=joint.centring,
        decorrelating=joint.decorrelating,
        unpenalised=np.flatnonzero(~design.penalised),
    )


def _range_names(model: Model) -> list[str]:
    return [parameter.name for parameter in model.latent_parameters if parameter.is_range]


def _covers(name: str, parameter: Parameter) -> bool:
    """Whether a prior given under this name is for the parameter. "range" covers every range."""
    return name == parameter.name or (name == "range" and parameter.is_range)


def _refuse_unusable(name: str, prior: Any) -> None:
    if getattr(prior, "kind", None) != "continuous" or not getattr(prior, "is_frozen", False):
        raise DataError(
            f"The prior for {name!r} must be a continuous PreliZ distribution with its "
            f"parameters set, such as preliz.Normal(0, 1); got {prior!r}."
        )
    compound = type(prior).__name__ in ("Mixture", "Censored", "Hurdle")
    if compound or any(map(np.ndim, prior.params)):
        raise DataError(f"The prior for {name!r} must be one plain or truncated distribution.")
    if reason := why_unusable(prior):
        raise DataError(
            f"The prior for {name!r}, {in_words(prior)}, cannot be used: {reason}. Choose one of "
            f"a like shape, such as preliz.Normal, StudentT, Gamma, Beta or a Truncated one; "
            f"preliz.maxent finds its parameters from an interval."
        )


def _refuse_other_support(name: str, prior: Any, parameter: Parameter) -> None:
    lowest, highest = parameter.scale.support
    if prior.support[0] < lowest or prior.support[1] > highest:
        bounded = "Beta(1, 3)" if lowest == 0 else "BetaScaled(2, 2, -1, 1)"
        example = bounded if highest == 1 else "LogNormal(0, 1)"
        raise DataError(
            f"The prior for {name!r} allows values outside {lowest} to {highest:g}. "
            f"Use one that stays inside, such as preliz.{example}."
        )
    if parameter.scale is ANGLE and type(prior).__name__ == "VonMises":
        raise DataError(
            "The angle is in degrees, and VonMises is in radians. Give its prior in degrees, "
            "such as preliz.Normal(45, 10)."
        )
