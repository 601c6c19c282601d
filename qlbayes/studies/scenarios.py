"""The recipes that a study draws its data from."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, special

from qlbayes.data.values import find_name
from qlbayes.errors import DataError, check_choice
from qlbayes.fitting.fit import Fit
from qlbayes.model.design import Design, Roles
from qlbayes.model.marginal import marginalise
from qlbayes.ql.result import QLFit
from qlbayes.spatial.correlation import (
    Correlation,
    Exponential,
    as_correlation,
    kernel_of,
    ranges_of,
)
from qlbayes.spatial.fields import draw_field
from qlbayes.spatial.pairs import Pairs
from qlbayes.studies.simulate import simulate, thresholded


@dataclass(frozen=True)
class Replicate:
    data: xr.Dataset
    formula: str
    roles: Roles
    truth: float  # the marginal coefficient of the term under study


@dataclass(frozen=True)
class Invented:
    """Data from `simulate`."""

    options: dict[str, Any]

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Invented":
        valid = [name for name in inspect.signature(simulate).parameters if name != "seed"]
        for name in options:
            check_choice("option", name, [*valid, "range", "nugget"])
        options = dict(options)
        model = as_correlation(options.get("correlation") or Exponential(range=3))
        changes = {name: options.pop(name) for name in ("range", "nugget") if name in options}
        return cls(options | {"correlation": model.replace(**changes)})

    def draw(self, seed: int) -> Replicate:
        data = simulate(**self.options, seed=seed)
        roles = Roles(trials="n" if "n" in data else None)
        return Replicate(data, "y ~ x", roles, data.attrs["marginal_effect"])


@dataclass(frozen=True)
class Fitted:
    """New outcomes for a fit's own sites and covariates: thresholded for QL, latent for Bayes."""

    design: Design
    term: int
    beta: np.ndarray
    model: Correlation
    field_sd: float | None

    @classmethod
    def of(cls, fit: Any, term: str, options: dict[str, Any]) -> "Fitted":
        design, is_ql = fit.core.design, isinstance(fit, QLFit)
        for name in options:
            check_choice("option", name, ["effect", "range", "nugget", *["field_sd"] * (not is_ql)])
        changes = {name: options[name] for name in ("range", "nugget") if name in options}
        model, k, sd = fit.correlation.replace(**changes), design.terms.index(term), None
        if is_ql:
            beta, model = fit.summary()["estimate"].to_numpy(copy=True), _behind(fit, model)
        else:
            beta = fit.core.coefficient_draws("conditional").mean(axis=0)
            sd = options.get("field_sd", float(np.median(fit.core.draws.sd)))
        if "effect" in options:
            if design.intercept not in (None, k):  # keep the mean log odds as they were
                beta[design.intercept] += (beta[k] - options["effect"]) * design.centre[k]
            beta[k] = options["effect"]
        return cls(design, k, beta, model, sd)

    def draw(self, seed: int) -> Replicate:
        design, rng = self.design, np.random.default_rng(seed)
        eta, truth = design.X @ self.beta + design.offset, self.beta
        if self.field_sd is None:
            p = thresholded(eta, design.sites, design.site, self.model, rng)
        else:
            field = draw_field(design.sites, kernel_of(self.model), rng, self.model.nugget or 0)[
                design.site
            ]
            p = special.expit(eta + self.field_sd * field)
            truth = marginalise(design, self.beta[None], np.array([self.field_sd]))[0]
        y = design.source.spread(rng.binomial(design.trials.astype(int), p), design.rows)
        simple = design.formula.plain_response
        name = find_name(design.response, design.data.variables) if simple else "simulated"
        formula = f"`{name}` ~{design.formula.text.split('~', 1)[1]}"
        roles = Roles(design.roles.trials, design.roles.offset, design.roles.groups)
        data = design.data.assign({name: y}).assign_attrs(formula=formula)
        return Replicate(data, formula, roles, float(truth[self.term]))


def chosen_term(fit: Fit | None, term: str | None) -> str:
    """The coefficient under study."""
    terms = ["x"] if fit is None else fit.core.design.terms
    candidates = [name for name in terms if name != "Intercept"] or terms
    if term is None and len(candidates) > 1:
        raise DataError(f"Choose the coefficient to study with term=: {', '.join(candidates)}.")
    check_choice("term", term := term or candidates[0], terms)
    return term


def _behind(fit: QLFit, model: Correlation) -> Correlation:
    """The Gaussian correlation whose thresholded outcomes come nearest to having `model`."""
    if model.nugget == 1:
        return model
    design, latent = fit.core.design, np.linspace(0, 1, 201)
    p = np.quantile(design.family.mean(fit.core.eta()), (np.arange(20) + 0.5) / 20)[:, None]
    # The chance that two Gaussian values are both below a threshold, by Owen's T.
    both = p - 2 * special.owens_t(special.ndtri(p), np.sqrt((1 - latent) / (1 + latent)))
    binary = np.mean((both - p**2) / (p * (1 - p)), axis=0)
    pairs = Pairs(design.sites, design.site_trials)
    used = (pairs.count > 0) & (pairs.distance > 0)
    wanted = pairs.average(model)[used]

    def at(theta: np.ndarray) -> Correlation:
        ranges = tuple(r * np.exp(theta[0]) for r in ranges_of(model))
        return model.replace(range=ranges if len(ranges) == 2 else ranges[0], nugget=theta[1])

    def misfit(theta: np.ndarray) -> np.ndarray:
        return np.interp(pairs.average(at(theta))[used], latent, binary) - wanted

    best = at(optimize.least_squares(misfit, [0, 0.5], bounds=([-2, 0], [2, 1])).x)
    if not design.replicated:
        return best
    assert best.nugget is not None
    own = 1 - np.interp(model(0), binary, latent)
    nugget = max(best.nugget, own)
    return best.replace(nugget=nugget, site_share=1 - own / nugget)
