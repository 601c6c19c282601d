"""The entry point of the quasi-likelihood fit."""

from typing import Literal

from qlbayes.data.dataset import Coords, Data
from qlbayes.errors import check_level, warn
from qlbayes.fitting.checks import warn_of
from qlbayes.linalg.limits import site_limit
from qlbayes.model.design import Design, Roles, make_design
from qlbayes.model.model import Model
from qlbayes.model.unused_columns import unused_labels
from qlbayes.ql.core import QLCore
from qlbayes.ql.result import QLFit
from qlbayes.spatial.correlation import Correlation, Spherical, as_correlation


def fit_ql(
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
    method: Literal["reml", "lin-clayton"] = "reml",
    level: float = 0.95,
    solver: Literal["auto", "exact", "approximate"] = "auto",
    se: Literal["model", "robust"] = "model",
) -> QLFit:
    """Fit a marginal model to spatially correlated outcomes by quasi-likelihood.

    The estimate solves ``P' inv(V) (y - mean) = 0`` (Lin and Clayton 2005, equation 1.1).

    Parameters
    ----------
    formula : str
        Such as ``"maple ~ hickory * redoak + np.log(elev)"``. Coordinates can be terms.
        ``(1|block)`` adds a random intercept; several may be crossed, or nested as ``(1|a/b)``.
        ``(1 + x|block)`` adds a random slope too, ``s(z)`` a penalised smooth, and ``broad(x)``
        the broad-scale part of x.
    data : xarray.Dataset or pandas.DataFrame
        Rows with a missing value are left out, and counted in the printed result.
    coords : pair of str, optional
        The coordinates, where the data do not mark them. `BYM2` and `Independent` need none.
    correlation : Exponential, Matern, Spherical, BYM2 or Independent, optional
        Of the outcomes. The default is ``qb.Exponential()``, estimated from the data.
    trials : str, optional
        The column of totals, when the response counts successes.
    offset : str, optional
        A column that is added to the linear predictor, such as the log of an area.
    groups : str, optional
        A column that divides the data into separate fields with shared parameters.
    event : optional
        The value of the response that counts as "yes", if that is not obvious.
    time : str, optional
        The column or dimension of numbers or dates, for repeated surveys of one area. The field
        then has a part that lasts and one that fades, and each time gets a random intercept.
    family : {"binomial", "poisson", "negative-binomial", "gaussian"}
        Yes/no outcomes; counts; counts with the variance ``mean + mean**2 / shape``; or
        measurements with the SD ``sigma``. R's names, such as "nbinom2", are understood.
    link : {"logit", "probit", "cloglog", "log", "identity"}, optional
        By default the family's usual one: the logit, the log for counts, or the identity.
    method : {"reml", "lin-clayton"}
        "reml" estimates range, nugget and dispersion by restricted pseudo-likelihood, and gives
        small-sample t and F tests. "lin-clayton" is the paper's recipe: the range from the
        semivariogram, no nugget unless one is given, and a chi-square test. It rejects true
        nulls too often; use it to teach or to reproduce. It takes no random intercepts, `time`
        or estimated angle.
    level : float
        Of the intervals.
    solver : {"auto", "exact", "approximate"}
        "auto" is exact up to 1,000 sites, and beyond them uses Vecchia's approximation for the
        variances. "exact" never approximates, and refuses what it cannot afford. "approximate"
        treats a small map as a large one.
    se : {"model", "robust"}
        "robust" lets each row have a variance of its own, and keeps the fitted correlation. Use it
        when some rows vary more than others, or there are outliers. It reaches every test and
        interval of the coefficients.

    Returns
    -------
    QLFit
        With `summary`, `wald`, `check`, `predict`, `plot` and `save`.

    Raises
    ------
    DataError
        If the input is wrong or ambiguous.
    FitError
        If a term separates the outcomes, or the iteration does not converge.

    Examples
    --------
    >>> paper = qb.Exponential(range=1.091)
    >>> fit = qb.fit_ql("maple ~ hickory", woods, correlation=paper, method="lin-clayton")
    >>> fit.summary().loc["hickory", ["estimate", "se"]].round(3).tolist()
    [-0.353, 0.151]
    """
    check_level(level)
    correlation = as_correlation(correlation)
    roles = Roles(trials, offset, groups, event, time, family, link)
    roles = roles.under(correlation, data, coords)
    design = make_design(formula, data, coords, roles, site_limit())
    model = Model(design, correlation)
    unused = unused_labels(design, data, coords)
    fit = QLFit(QLCore.fit(model, method, level, unused=unused, solver=solver, se=se))
    if fit.core.estimate.approximate and isinstance(correlation, Spherical):
        warn(
            "This map is too large for an exact spherical correlation, and Vecchia's approximation "
            "suits it poorly: in trials the SEs were up to 14% off. Use qb.Exponential() or "
            "qb.Matern(), which it suits, or pool the data into coarser cells."
        )
    warn_of(fit.core.quick_checks())
    return fit


def fit_design(design: Design, correlation: Correlation, method: str, level: float) -> QLFit:
    """`fit_ql` on a design that is already made."""
    return QLFit(QLCore.fit(Model(design, correlation), method, level))
