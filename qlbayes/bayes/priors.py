"""Default priors scaled to the data, and the user's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import preliz as pz

from qlbayes.bayes.distributions import from_dict, in_words, quantiles, to_dict
from qlbayes.errors import DataError, unknown
from qlbayes.model.design import Design
from qlbayes.spatial.correlation import (
    Correlation,
    Independent,
    range_names,
    ranges_of,
    with_ranges,
)


@dataclass(frozen=True)
class Priors:
    """A PreliZ distribution for each unknown, in the user's units."""

    coefficients: dict[str, Any]
    field: dict[str, Any]  # field_sd, each estimated range, and an estimated nugget
    given: dict[str, Any]  # those that the user chose, as they were named
    own_terms: list[str]  # the coefficients among them

    @property
    def ranges(self) -> list[str]:
        return [name for name in self.field if name.startswith("range")]

    @property
    def centred(self) -> bool:
        """Whether the intercept's prior is on the log odds at the mean of the covariates."""
        return "Intercept" in self.coefficients and "Intercept" not in self.own_terms

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for storage. Defaults are stored too, in case they ever change."""
        sets = {"coefficients": self.coefficients, "field": self.field, "given": self.given}
        plain = {part: {k: to_dict(v) for k, v in priors.items()} for part, priors in sets.items()}
        return {**plain, "own_terms": self.own_terms}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Priors":
        parts = ("coefficients", "field", "given")
        coefficients, field, given = (
            {k: from_dict(v) for k, v in values[p].items()} for p in parts
        )
        return cls(coefficients, field, given, values["own_terms"])

    def table(self, units: str) -> pd.DataFrame:
        rows = []
        for name, prior in [*self.coefficients.items(), *self.field.items()]:
            note = "at the covariates' means" if name == "Intercept" and self.centred else ""
            note = units if name in self.ranges and prior is self.field[name] else note
            rows.append((name, in_words(prior), *quantiles(prior, [0.025, 0.975]), note))
        columns = ["parameter", "prior", "2.5%", "97.5%", "note"]
        return pd.DataFrame(rows, columns=columns).set_index("parameter")


def latent_model(design: Design, model: Correlation) -> Correlation:
    """The correlation of the field. One 0/1 value a site cannot identify a latent nugget."""
    if model.site_share is not None:
        raise DataError(
            "site_share belongs to QL: a latent nugget is always shared by the rows of a site. "
            "Leave it out."
        )
    if model.nugget == 1:  # there is no spatial part, so the range is idle
        return with_ranges(model, [1.0, 1.0])
    return model.replace(nugget=0) if model.nugget is None and not design.replicated else model


def make_priors(design: Design, model: Correlation, given: Mapping[str, Any] | None) -> Priors:
    """The defaults, with those in `given` replaced."""
    if not isinstance(given, Mapping | None):
        raise DataError('priors must be a dict, such as {"field_sd": preliz.HalfNormal(1)}.')
    given, weights = dict(given or {}), design.trials / design.trials.sum()
    coefficients = {}
    for term, x, spread in zip(design.terms, design.X.T, design.typical_step):
        if term == "Intercept":
            coefficients[term] = pz.Normal(0.0 - weights @ design.offset, 3)
            continue
        if design.intercept is None:  # the columns are not centred, so their size counts
            spread = max(spread, abs(weights @ x))
        coefficients[term] = pz.Normal(0, 2.5 / spread)

    field = {}
    if not isinstance(model, Independent):
        field["field_sd"] = pz.HalfNormal(2)
        # 95% of the mass between the spacing of the sites and half the study area.
        low = np.log(design.sites.spacing)
        high = max(np.log(design.sites.extent / 2), low + np.log(4))
        for name, fixed in zip(range_names(model, design.source.coords), ranges_of(model)):
            if fixed is None:
                field[name] = pz.LogNormal((low + high) / 2, (high - low) / 3.92)
        if model.nugget is None:
            field["nugget"] = pz.Beta(1, 3)

    own_terms = []
    for name, prior in given.items():
        term = name[5:-1] if str(name).startswith("beta[") else name
        targets = [key for key in field if name in (key, key.split("[")[0])]
        if targets and term in coefficients and f"beta[{term}]" not in given:
            raise DataError(
                f"{name!r} is both a term and a parameter of the field. Give the term's prior "
                f"as 'beta[{name}]'; then {name!r} means the field's."
            )
        if not targets and term not in coefficients:
            raise unknown("estimated parameter", name, [*coefficients, *field])
        _check(name, prior, (0, 1 if name == "nugget" else np.inf) if targets else None)
        field |= dict.fromkeys(targets, prior)
        if not targets:
            coefficients[term] = prior
            own_terms.append(term)
    return Priors(coefficients, field, given, own_terms)


def _check(name: str, prior: Any, support: tuple[float, float] | None) -> None:
    if getattr(prior, "kind", None) != "continuous" or not getattr(prior, "is_frozen", False):
        raise DataError(
            f"The prior for {name!r} must be a continuous PreliZ distribution with its "
            f"parameters set, such as preliz.Normal(0, 1); got {prior!r}."
        )
    if type(prior).__name__ in ("Mixture", "Censored", "Hurdle") or any(map(np.ndim, prior.params)):
        raise DataError(f"The prior for {name!r} must be one plain or truncated distribution.")
    if support and (prior.support[0] < support[0] or prior.support[1] > support[1]):
        example = "Beta(1, 3)" if name == "nugget" else "LogNormal(0, 1)"
        raise DataError(
            f"The prior for {name!r} allows values outside {support[0]} to {support[1]:g}. "
            f"Use one that stays inside, such as preliz.{example}."
        )
