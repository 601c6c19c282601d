"""Summaries of draws, and whether they can be trusted.

A check fails only when a reported coefficient is in doubt, and it names those coefficients.
What touches only a parameter of the field or of an effect is a note.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qlbayes.bayes.draws import Draws
from qlbayes.bayes.predictive import Statistic
from qlbayes.fitting.checks import Check
from qlbayes.fitting.glm import SeparationError, fit_glm
from qlbayes.model.model import Model
from qlbayes.model.parameters import LOG, Parameter

# For an interval that is reported (Vehtari et al. 2021).
MOST_R_HAT = 1.01
LEAST_ESS = 400
# For a parameter that the coefficients only average over: the same paper's bounds for a rough
# estimate. Past them the chains may have missed a part of the posterior altogether.
MOST_NUISANCE_R_HAT = 1.05
LEAST_NUISANCE_ESS = 100
LEAST_BFMI = 0.3  # Betancourt 2016
MOST_SITE_ERROR = 0.1  # in posterior SDs: what another update of expectation propagation may change
MOST_INTEGRATION_CHANGE = 0.15  # the share of the posterior that the last round of points moved
MOST_FIELD_ERROR = 0.05  # in correlation; far less than any survey can estimate

# The data inform a parameter if they narrow its prior to this share, or move it this many SDs.
NARROWED = 0.9
MOVED = 0.5
# Another prior changes an answer if the two would not be near-equal in a comparison.
MOST_SHIFT = 0.5  # posterior SDs
MOST_WIDTH_RATIO = 4 / 3

# The replicates contradict the data if so few reach its statistic, and they miss it by so much.
LEAST_TAIL = 0.01
NEARLY_ALL = 0.9  # of the rows; an effect with so many levels is already the noise of each row
LEAST_GAP = 0.1  # as a share of the larger; a huge survey shows misfits that change nothing
# The population's mean count also departs from the data's if the largest exposures lie where rates
# are low or high, as cities do on a disease map.
LEAST_MEAN_GAP = 0.25
MEAN_TAIL = 0.05  # a sound fit centres that mean on the data's, so it is seldom even this far out


def summarise(
    draws: dict[str, np.ndarray], level: float, independent: bool = False
) -> pd.DataFrame:
    """One row for each array of (chain, draw). Intervals have equal tails."""
    rows = {}
    for name, values in draws.items():
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
        rows[name] = {
            "mean": values.mean(),
            "sd": values.std(ddof=1),
            "lower": lower,
            "upper": upper,
            "pd": max(np.mean(values > 0), np.mean(values < 0)),
        } | _mixing(values, independent)
    columns = ["mean", "sd", "lower", "upper", "pd", "ess_bulk", "ess_tail", "r_hat"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns, dtype=float)


def _mixing(values: np.ndarray, independent: bool) -> dict[str, float]:
    if independent:
        return {"ess_bulk": values.size, "ess_tail": values.size, "r_hat": 1}
    from arviz_stats.base import array_stats  # which takes a second to import

    return {
        "ess_bulk": float(array_stats.ess(values, method="bulk")),
        "ess_tail": float(array_stats.ess(values, method="tail", prob=(0.05, 0.95))),
        "r_hat": float(array_stats.rhat(values)) if len(values) > 1 else np.nan,
    }


class Summaries(NamedTuple):
    """The tables of `summarise` for everything that is reported."""

    marginal: pd.DataFrame
    conditional: pd.DataFrame
    parameters: pd.DataFrame

    def together(self) -> pd.DataFrame:
        conditional = self.conditional.add_suffix(" (conditional)", axis=0)
        return pd.concat([self.marginal, conditional, self.parameters])


def mixing_checks(summaries: Summaries) -> list[Check]:
    """Whether the chains agree, and are long enough."""
    longer = "Raise draws and tune."
    r_hat = summaries.together()["r_hat"].fillna(np.inf)
    checks = [
        _mixing_check(
            "r_hat",
            summaries,
            short=r_hat > MOST_R_HAT,
            far_short=r_hat > MOST_NUISANCE_R_HAT,
            figure=f"The largest R-hat is {r_hat.max():.3f}, for {r_hat.idxmax()} "
            f"(at most {MOST_R_HAT} wanted).",
            remedy=f"The chains are not shown to agree. {longer} Use several chains.",
        )
    ]
    for kind in ("bulk", "tail"):
        ess = summaries.together()[f"ess_{kind}"].fillna(0)
        check = _mixing_check(
            f"ess_{kind}",
            summaries,
            short=ess < LEAST_ESS,
            far_short=ess < LEAST_NUISANCE_ESS,
            figure=f"The smallest {kind} ESS is {ess.min():.0f}, for {ess.idxmin()} "
            f"(at least {LEAST_ESS} wanted).",
            remedy=longer,
        )
        checks.append(check)
    return checks


def _mixing_check(
    name: str,
    summaries: Summaries,
    short: pd.Series,
    far_short: pd.Series,
    figure: str,
    remedy: str,
) -> Check:
    """`short` and `far_short` mark the rows of `Summaries.together` that miss each bound."""
    terms = summaries.marginal.index
    coefficient_rows = 2 * len(terms)
    if far_short.iloc[coefficient_rows:].any():
        return Check(name, False, figure, remedy)
    affected = terms[short.to_numpy()[:coefficient_rows].reshape(2, -1).any(axis=0)]
    if len(affected):
        return Check(name, False, figure, f"{remedy} {_affects(affected)}", tuple(affected))
    note = ""
    if short.any():
        note = (
            f"The coefficients are well sampled, but the interval of "
            f"{' and '.join(short.index[short])} is rough. Raise draws before you report it."
        )
    return Check(name, True, figure, note=note)


def trajectory_checks(statistics: xr.Dataset) -> list[Check]:
    """Whether NUTS could follow the posterior everywhere."""
    from arviz_stats.base import array_stats

    diverged = int(statistics["diverging"].sum())
    bfmi = float(np.min(array_stats.bfmi(statistics["energy"].values)))
    return [
        Check(
            "divergences",
            diverged == 0,
            f"{diverged} of {statistics['diverging'].size} draws diverged.",
            "Raise target_accept towards 0.99.",
        ),
        Check(
            "bfmi",
            bfmi >= LEAST_BFMI,
            f"The smallest BFMI is {bfmi:.2f} (at least {LEAST_BFMI} wanted).",
            "The chains move slowly between small and large fields. Raise tune and draws, and "
            "see whether the answer holds.",
        ),
    ]


def approximation_check(about: dict[str, Any]) -> Check:
    """Whether expectation propagation, and the integration over its runs, have converged."""
    error, change = about["site_error"], about["change"]
    return Check(
        "approximation",
        bool(error <= MOST_SITE_ERROR and change <= MOST_INTEGRATION_CHANGE),
        f"Expectation propagation settled to within {error:.2g} posterior SDs (at most "
        f"{MOST_SITE_ERROR} wanted). The last of its {about['points']} points moved {change:.1%} "
        f"of the hyperparameters' posterior (at most {MOST_INTEGRATION_CHANGE:.0%} wanted).",
        'The approximation has not converged. Use NUTS, with method="nuts".',
    )


def informed_checks(draws: Draws, prior: Draws, marginal: np.ndarray) -> list[Check]:
    """For each SD and range: whether its prior, and not the data, decides a term's answer."""
    sizes = [parameter for parameter in draws.model.latent_parameters if parameter.scale is LOG]
    return [_informed_check(parameter, draws, prior, marginal) for parameter in sizes]


def _informed_check(
    parameter: Parameter, draws: Draws, prior: Draws, marginal: np.ndarray
) -> Check:
    name = parameter.name
    before = np.sort(prior.parameters[name])
    after = draws.parameters[name]
    if parameter.is_range:
        before, after = np.log(before), np.log(after)
    ratio = after.std() / before.std()
    shift = abs(after.mean() - before.mean()) / before.std()
    figure = (
        f"The posterior of {name} is {ratio:.0%} as wide as its prior, and has moved by "
        f"{shift:.1f} prior SDs."
    )
    informed = ratio < NARROWED or shift > MOVED

    probabilities = (np.arange(len(before)) + 0.5) / len(before)
    changed = _changed_by_prior(special.ndtri(np.interp(after, before, probabilities)), marginal)
    design = draws.model.design
    affected = [term for term, moves in zip(design.terms, changed) if moves]
    # The intercept is the level of one map, so its interval always follows the range. It counts
    # only where it is the whole answer, and the data say little.
    if set(affected) & set(design.slopes) and not (informed and design.terms == ["Intercept"]):
        remedy = (
            f"Moving its prior by one SD would change the answer. {_affects(affected)} Give what "
            f"is known of it in priors={{{name!r}: ...}}, or report the answers that "
            f"qb.sensitivity gives under several priors."
        )
        return Check(f"{name}_informed", False, figure, remedy, tuple(affected))
    if informed:
        return Check(f"{name}_informed", True, figure)
    unchanged = "Only the intercept depends" if affected else "No marginal coefficient depends much"
    note = f"The data say little of {name}, so do not report it as measured. {unchanged} on it."
    return Check(f"{name}_informed", True, figure, note=note)


def _changed_by_prior(scores: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """By term, whether moving a parameter's prior by one SD either way changes the answer.

    `scores` are the parameter's draws as normal scores z of its prior. Moving that prior from
    Normal(0, 1) to Normal(1, 1) or Normal(-1, 1) weights each draw by exp(z) or exp(-z).
    """
    standardised = (coefficients - coefficients.mean(axis=0)) / coefficients.std(axis=0)
    changed = np.zeros(coefficients.shape[1], dtype=bool)
    for direction in (-1, 1):
        weights = special.softmax(direction * scores)
        shift = weights @ standardised
        width = np.sqrt(weights @ (standardised - shift) ** 2)
        changed |= np.abs(shift) > MOST_SHIFT
        changed |= np.maximum(width, 1 / width) > MOST_WIDTH_RATIO
    return changed


def field_check(model: Model, solver: str, error: float) -> Check:
    """Whether the field that was sampled is close to the one that was asked for."""
    form = model.correlation.form
    remedy = "Use correlation=qb.Exponential(), which the approximation suits best."
    if form.name == "Exponential" and form.p == 2:
        remedy = "Use qb.fit_ql, which does not share this approximation."
    return Check(
        "field_approximation",
        error <= MOST_FIELD_ERROR,
        f"The field's correlation is within {error:.2g} of the model's (at most "
        f"{MOST_FIELD_ERROR} wanted; {solver}).",
        remedy,
    )


def separation_check(model: Model) -> Check:
    """Whether the data leave a coefficient without a bound."""
    try:
        fit_glm(model.design)
    except SeparationError as error:
        fault = model.family.words.separation.format("the outcome")
        return Check(
            "separation",
            False,
            f"{' and '.join(error.terms)} {fault}.",
            "Only the prior bounds its size. Report its direction, or merge rare levels.",
            (*error.terms, "Intercept"),  # which is unbounded too if the reference level is
        )
    return Check("separation", True, "No term predicts the outcome perfectly.")


def family_check(
    model: Model, statistics: dict[str, Statistic], mean_count: Statistic | None = None
) -> Check:
    """Whether replicates of the data have its share of zeros and its variance.

    Replicates keep the fitted latent terms, which can follow counts of any distribution. If those
    terms are not normal, it shows in the population's `mean_count`, which averages over new ones.
    """
    parts = [
        f"{name} {np.mean(statistic.observed):.3g} (replicates "
        f"{np.quantile(statistic.replicated, LEAST_TAIL):.3g} to "
        f"{np.quantile(statistic.replicated, 1 - LEAST_TAIL):.3g})"
        for name, statistic in statistics.items()
    ]
    figure = f"The data have {', '.join(parts)}."
    if mean_count is not None:
        lower, upper = np.quantile(mean_count.replicated, [MEAN_TAIL, 1 - MEAN_TAIL])
        figure += (
            f" Their mean count is {mean_count.observed[0]:.3g}, and the fit puts the "
            f"population's at {lower:.3g} to {upper:.3g}."
        )
    misfits = {name: _misfit(statistic) for name, statistic in statistics.items()}
    if any(misfits.values()) and not model.family.discrete:
        note = (  # the coefficients' SDs rest on the mean and the variance, which are free
            f"The residuals do not look {model.family.name}. That matters little for the "
            f"coefficients, but look for outliers, or try a response such as log(y)."
        )
        return Check("family", True, figure, note=note)
    if any(misfits.values()):
        remedy = f"The {model.family.name} family does not fit. {_family_remedy(model, misfits)}"
        return Check("family", False, figure, remedy)
    if mean_count is not None and _misfit(mean_count, LEAST_MEAN_GAP, MEAN_TAIL):
        other = model.family.overdispersed
        remedy = (
            "The latent terms are not normal, so population means and effect curves are off. "
            + (f'Give family="{other}", or use' if other else "Use")
            + ' kind="local" in predict and effects.'
        )
        return Check("family", False, figure, remedy, withholds=False)  # no slope is in doubt
    too_few = 1 / (1 + len(statistics["variance"].replicated)) > LEAST_TAIL
    note = "Too few draws were kept to test the family. Raise field_draws." if too_few else ""
    return Check("family", True, figure, note=note)


def _misfit(
    statistic: Statistic, least_gap: float = LEAST_GAP, least_tail: float = LEAST_TAIL
) -> int:
    """1 if the data's statistic is above those of the replicates, -1 if below, or else 0."""
    observed = np.mean(statistic.observed)
    replicated = np.mean(statistic.replicated)
    if abs(observed - replicated) <= least_gap * max(observed, replicated):
        return 0
    direction = 1 if observed > replicated else -1
    reaching = np.sum(direction * (statistic.replicated - statistic.observed) >= 0)
    tail = (1 + reaching) / (1 + len(statistic.replicated))  # never less than the draws can show
    return direction if tail <= least_tail else 0


def _family_remedy(model: Model, misfits: dict[str, int]) -> str:
    design, family = model.design, model.family
    by_ql = "use qb.fit_ql, which assumes only the mean and the variance"
    if max(misfits.values()) <= 0:
        return (
            "The outcomes vary less than it allows, so the intervals are too wide. Use qb.fit_ql, "
            "which estimates the dispersion."
        )
    cures = [f'give family="{family.overdispersed}"'] if family.overdispersed else []
    noises = [*model.effects, model.site_noise] if model.fixed_nugget is None else model.effects
    has_row_noise = any(noise.count >= NEARLY_ALL * design.n_obs for noise in noises)
    fault = "The rows differ more than it allows, so intervals may be too narrow"
    if has_row_noise or family.parameters:
        if misfits["share of zeros"] > 0:
            fault = "There are more zeros than it allows"
            cures.append("fit presence and absence as a yes/no outcome")
        cures.append(by_ql)
    elif len(design.sites) == design.n_obs and design.sites.located:
        cures.append("give correlation=qb.Exponential(), which estimates the noise of each site")
    else:
        cures.append("number the rows in a column, say unit, and add (1|unit) to the formula")
    return f"{fault}: {'; or '.join(cures)}."


def _affects(terms: pd.Index | list[str]) -> str:
    return f"This affects {', '.join(terms)}."
