"""The entry point of the Bayesian fit. It is above both fits, since it borrows checks of QL's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from qlbayes.bayes.fit import DRAWS, default_field_draws, fit_design, site_limit
from qlbayes.bayes.settings import Settings
from qlbayes.data.dataset import Coords, Data
from qlbayes.errors import DataError, FitError, as_seed, check_level, silenced
from qlbayes.fitting.checks import OF_MODEL, Check, warn_of
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model
from qlbayes.model.unused_columns import unused_labels
from qlbayes.ql.checks import variance
from qlbayes.ql.checks.offset import OffsetError
from qlbayes.ql.core import QLCore
from qlbayes.spatial.correlation import Correlation, as_correlation

if TYPE_CHECKING:
    from qlbayes.bayes.result import BayesFit


def fit_bayes(
    formula: str,
    data: Data,
    *,
    coords: Coords = None,
    correlation: Correlation | None = None,
    trials: str | None = None,
    offset: str | None = None,
    groups: str | None = None,
    event: object = None,
    time: str | None = None,
    family: str = "binomial",
    link: str | None = None,
    priors: Mapping[str, Any] | None = None,
    method: Literal["nuts", "ep", "pymc"] = "nuts",
    draws: int | None = None,
    tune: int = 400,
    chains: int = 4,
    target_accept: float = 0.9,
    field_draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    level: float = 0.95,
) -> "BayesFit":
    """Fit the posterior of ``link(mean) = X @ beta + a Gaussian field + random effects``.

    Parameters
    ----------
    formula, data, coords, trials, offset, groups, event, time, family, link, level
        As in `fit_ql`.
    correlation : Exponential, Matern, Spherical, BYM2 or Independent, optional
        Of the latent field. With one 0/1 value a site, an unknown nugget is fixed at 0.
    priors : dict of PreliZ distributions, optional
        For any term or parameter, such as ``"field_sd"``, ``"range"``, ``"nugget"`` or
        ``"sd[block]"``, in the data's units.
        Coefficients' priors are on the conditional scale. The defaults are printed with the fit.
    method : {"nuts", "ep", "pymc"}
        "nuts" is our own sampler. "ep" is expectation propagation: a close approximation in a
        small part of the time, whose draws are independent, so that `tune` and `target_accept`
        do nothing. "pymc" runs ``pm.sample`` on ``fit.model``, as a check on small maps.
    draws : int, optional
        Kept in each chain. By default 1,000, and our sampler is then run again if need be: up to
        eight times as long if R-hat or ESS fall short, and with shorter steps if any diverged.
    tune, chains : int
        Warm-up draws in each chain, and the number of chains.
    target_accept : float
        Raise it towards 1 if there are divergences.
    field_draws : int, optional
        How many draws of the field to keep, in all; they serve prediction and predictive
        checks. By default 1,000, or 400 above 5,000 rows.
    seed : int, optional
        By default a fresh one, which is kept in ``fit.seed``.
    progress : bool
        Show a progress bar.

    Returns
    -------
    BayesFit
        With `summary`, `check`, `predict`, `plot`, `save`, ``model`` and ``idata``.

    Warns
    -----
    FitWarning
        If a check fails.

    Examples
    --------
    >>> import preliz as pz
    >>> fit = qb.fit_bayes(
    ...     "lime ~ dist", qb.datasets.load("meuse"), priors={"dist": pz.Normal(0, 10)},
    ...     seed=1, progress=False,
    ... )
    >>> bool(fit.summary().loc["dist", "upper"] < 0)
    True
    """
    check_level(level)
    correlation = as_correlation(correlation)
    roles = Roles(trials, offset, groups, event, time, family, link)
    roles = roles.under(correlation, data, coords)
    design = make_design(formula, data, coords, roles, site_limit(correlation))
    settings = Settings(
        draws=DRAWS if draws is None else draws,
        tune=tune,
        chains=chains,
        seed=as_seed(seed),
        target_accept=target_accept,
        field_draws=default_field_draws(design) if field_draws is None else field_draws,
        method=method,
    )
    persist = draws is None and method == "nuts"
    fit = fit_design(
        design, correlation, priors, settings, level, progress=progress, persist=persist
    )
    fit.core.borrowed_checks = _borrowed_checks(
        fit.core.model, unused_labels(design, data, coords), method
    )
    warn_of(fit.core.checks())
    return fit


def _borrowed_checks(model: Model, unused: pd.DataFrame, method: str) -> list[Check]:
    """Whether the model leaves something out. `unused` has columns that may be labels.

    Answering takes score tests and refits, so it is asked of the QL fit of the same model.
    """
    try:
        with silenced():
            made = QLCore.fit(model, "reml", 0.95, unused=unused).quick_checks()
    except (DataError, FitError) as error:
        figure = "It was not tested, since that needs a QL fit and these data have none."
        note = "Nothing has looked for terms that the model leaves out, since QL found no fit."
        untested = {name: Check(name, True, figure, note=note) for name in OF_MODEL}
        found = {error.check.name: error.check} if isinstance(error, OffsetError) else {}
        made = list((untested | found).values())
    return [_for_bayes(check, method) for check in made if check.name in OF_MODEL]


def _for_bayes(check: Check, method: str) -> Check:
    """With its figures credited to QL, and its remedy as a Bayesian call where there is one."""
    if check.passed:
        return check
    remedy = check.remedy
    if check.name != variance.NAME:  # whose robust SEs have no Bayesian form
        remedy = remedy.replace("qb.fit_ql(", "qb.fit_bayes(", 1)
        remedy = remedy if method == "nuts" else f'{remedy.removesuffix(")")}, method="{method}")'
    return replace(check, figure=f"By a QL fit of this model: {check.figure}", remedy=remedy)
