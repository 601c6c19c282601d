"""The recipes that a study draws its data from."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from qlbayes.data.values import find_name
from qlbayes.errors import DataError, check_choice
from qlbayes.fitting.fit import Fit
from qlbayes.formula.quoting import backticked
from qlbayes.model.design import Design, Roles
from qlbayes.model.families import find_family
from qlbayes.model.marginal import marginalise
from qlbayes.model.model import Model
from qlbayes.model.outcomes import KnownTerm, LatentSum, stated_kernel
from qlbayes.ql.resampling import Resampler
from qlbayes.spatial.correlation import (
    BYM2,
    Correlation,
    Exponential,
    Independent,
    as_correlation,
)
from qlbayes.studies.simulate import DEFAULT_CORRELATION, simulate

OF_CORRELATION = ("range", "nugget", "angle")  # a scenario can set these by their own names
ROTATED = Exponential(range=(None, None), angle=None)


@dataclass(frozen=True)
class Replicate:
    """A simulated data set, with the model that is fitted to it."""

    data: xr.Dataset
    formula: str
    roles: Roles
    correlation: Correlation
    truth: float  # the marginal coefficient of the term under study

    @property
    def logit(self) -> bool:
        """Whether its plain GLM is logistic regression."""
        return find_family(self.roles.family, self.roles.link).glm_method == "logistic"


@dataclass(frozen=True)
class Invented:
    """Data from `simulate`. The fitted model names every part that they were made with."""

    options: dict[str, Any]

    @classmethod
    def of(cls, scenario: dict[str, Any]) -> "Invented":
        valid = [name for name in inspect.signature(simulate).parameters if name != "seed"]
        for name in scenario:
            check_choice("option", name, [*valid, *OF_CORRELATION])
        options = {name: value for name, value in scenario.items() if name in valid}
        correlation = as_correlation(options.get("correlation") or DEFAULT_CORRELATION)
        return cls(options | {"correlation": _changed(correlation, scenario)})

    def identity(self) -> dict[str, Any]:
        """What its data depend on beside the scenario, for a checkpoint."""
        return {"model": Exponential(), "fit": None}

    def draw(self, seed: int) -> Replicate:
        data = simulate(**self.options, seed=seed)
        roles = Roles(
            trials="n" if "n" in data else None,
            offset="log_exposure" if "log_exposure" in data else None,
            time=data.attrs.get("time"),
            family=data.attrs.get("family", "binomial"),
            link=data.attrs.get("link"),
        )
        true = self.options["correlation"]
        fitted: Correlation = Exponential() if true.angle == 0 else ROTATED
        if isinstance(true, BYM2):
            fitted = BYM2(true.neighbours, true.area)
            roles = roles.under(fitted, data, None)
        return Replicate(data, data.attrs["formula"], roles, fitted, data.attrs["marginal_effect"])


@dataclass(frozen=True)
class Fitted:
    """New outcomes for a fit's own rows, drawn from its estimates."""

    model: Model
    beta: np.ndarray  # on the fit's own scale
    outcomes: Callable[[np.ndarray, np.random.Generator], np.ndarray]  # from the linear predictor
    truth: float

    @classmethod
    def of(cls, fit: Fit, term: str, scenario: dict[str, Any]) -> "Fitted":
        column = fit.core.design.terms.index(term)
        return {"ql": _from_ql, "bayes": _from_bayes}[fit.core.kind](fit, column, scenario)

    def identity(self) -> dict[str, Any]:
        """What its data depend on beside the scenario, for a checkpoint."""
        design = self.model.design
        arrays = [design.X, design.trials, design.offset, design.sites.xy, design.sites.group]
        times = design.times
        return {
            "model": self.model.correlation,
            "fit": [*arrays, design.y, self.beta.round(4)],
            "link": None if design.family == find_family("binomial") else design.family.link,
            "family": design.family.name if design.family.parameters else None,
            "random intercepts": [labels.codes for labels in design.labels] or None,
            "times": None if times is None else times.steps[times.codes],
        }

    def draw(self, seed: int) -> Replicate:
        design = self.model.design
        y = self.outcomes(design.X @ self.beta + design.offset, np.random.default_rng(seed))
        name = "simulated"
        if design.formula.plain_response:
            name = find_name(design.response, design.data.variables)
        formula = f"{backticked(name)} ~{design.formula.text.split('~', 1)[1]}"
        data = design.data.assign({name: design.source.spread(y, design.rows)})
        data = data.assign_attrs(formula=formula)
        roles = replace(design.roles, event=None)
        return Replicate(data, formula, roles, self.model.correlation, self.truth)


def chosen_term(fit: Fit | None, term: str | None) -> str:
    """The coefficient under study."""
    terms = ["x"] if fit is None else fit.core.design.terms
    slopes = terms if fit is None else fit.core.design.slopes
    if term is None and len(slopes) > 1:
        raise DataError(f"Choose the coefficient to study with term=: {', '.join(slopes)}.")
    term = term or slopes[0]
    check_choice("term", term, terms)
    return term


def _from_ql(fit: Any, column: int, scenario: dict[str, Any]) -> Fitted:
    """Outcomes with the fit's marginal means and correlations."""
    for name in scenario:
        check_choice("option", name, ["effect", *OF_CORRELATION])
    core = fit.core
    beta = _with_effect(core.design, core.coefficients(), column, scenario)
    resampler = Resampler.of(core, _changed(fit.correlation, scenario))
    return Fitted(core.model, beta, resampler.draw, float(beta[column]))


def _from_bayes(fit: Any, column: int, scenario: dict[str, Any]) -> Fitted:
    """Outcomes from the latent model, at the posterior means."""
    design = fit.core.design
    of_family = [parameter.name for parameter in design.family.parameters]
    for name in scenario:
        options = ["effect", *OF_CORRELATION, "field_sd", "random_sd", *of_family]
        check_choice("option", name, options)
    family = design.family.at(fit.core.draws.values(slice(None)))
    family = family.given(**{name: scenario.get(name) for name in of_family})
    conditional = fit.core.coefficient_draws("conditional").mean(axis=0)
    beta = _with_effect(design, conditional, column, scenario)
    latent = _latent_terms(fit, scenario)
    total_sd = np.sqrt(np.array([latent.row_variance]))
    truth = marginalise(design, beta[None], total_sd)[0, column]

    def outcomes(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return family.draw(design.trials, eta + latent.draw(rng), rng)

    return Fitted(fit.core.model, beta, outcomes, float(truth))


def _latent_terms(fit: Any, scenario: dict[str, Any]) -> LatentSum:
    model = fit.core.model
    correlation = _changed(fit.correlation, scenario)
    typical = fit.core.draws.values(slice(None))
    sds = {name: typical[sd.name] for e in model.effects for name, sd in zip(e.components, e.sds)}
    for name, sd in (scenario.get("random_sd") or {}).items():
        check_choice("random intercept", name, sds)
        sds[name] = sd
    field_sd = scenario.get("field_sd", typical.get("field_sd", 0.0))
    if not all(0 <= sd < np.inf for sd in [field_sd, *sds.values()]):
        raise DataError("field_sd and each random_sd must be numbers of at least 0.")
    nugget = correlation.nugget or 0
    kernel = None
    if nugget < 1:
        in_time = {name: typical[name] for name in ("lasting", "carryover") if name in typical}
        kernel = replace(stated_kernel(correlation), **in_time)
    variances = {name: sd**2 for name, sd in sds.items()}
    return LatentSum.on_map(
        model.design.visits,
        model.design.visit,
        kernel,
        field_variance=field_sd**2 * (1 - nugget),
        noise_variance=field_sd**2 * nugget,
        effects=[KnownTerm(each.Z, each.prior(variances, typical)) for each in model.effects],
    )


def _with_effect(
    design: Design, fitted: np.ndarray, column: int, scenario: dict[str, Any]
) -> np.ndarray:
    """The coefficients with any stated effect. The mean linear predictor stays as it was."""
    beta = np.array(fitted)
    if "effect" in scenario:
        if design.intercept not in (None, column):
            beta[design.intercept] += (beta[column] - scenario["effect"]) * design.centre[column]
        beta[column] = scenario["effect"]
    return beta


def _changed(correlation: Correlation, scenario: dict[str, Any]) -> Correlation:
    changes = {name: scenario[name] for name in OF_CORRELATION if name in scenario}
    if changes and isinstance(correlation, Independent):
        raise DataError(f"An independent model has no {next(iter(changes))}. Leave it out.")
    changed = correlation.replace(**changes)
    if changes.get("angle") and not isinstance(changed.range, tuple):
        raise DataError("An angle needs a range for each axis, as in range=(6, 1).")
    return changed
