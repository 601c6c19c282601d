"""The entry point of the quasi-likelihood fit."""

from typing import Literal

from qlbayes.data.dataset import Coords, Data
from qlbayes.errors import check_level
from qlbayes.fitting.checks import warn_of
from qlbayes.model.description import Model
from qlbayes.model.design import Design, Roles, make_design
from qlbayes.ql.core import QLCore
from qlbayes.ql.result import QLFit
from qlbayes.spatial.correlation import Correlation, as_correlation
from qlbayes.spatial.solvers import site_limit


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
    method: Literal["reml", "lin-clayton"] = "reml",
    level: float = 0.95,
) -> QLFit:
    """Fit a marginal logistic model to spatially correlated outcomes by quasi-likelihood.

    The estimate solves ``P' inv(V) (y - mean) = 0`` (Lin and Clayton 2005, equation 1.1).

    Parameters
    ----------
    formula : str
        Such as ``"maple ~ hickory * redoak + np.log(elev)"``. Coordinates can be terms.
    data : xarray.Dataset or pandas.DataFrame
        Rows with a missing value are left out, and counted in the printed result.
    coords : pair of str, optional
        The coordinates, where the data do not mark them.
    correlation : Exponential, Matern, Spherical or Independent, optional
        Of the 0/1 outcomes. The default is ``qb.Exponential()``, estimated from the data.
    trials : str, optional
        The column of totals, when the response counts successes.
    offset : str, optional
        A column that is added to the log odds.
    groups : str, optional
        A column that divides the data into independent maps with shared parameters.
    event : optional
        The value of the response that counts as "yes", if that is not obvious.
    method : {"reml", "lin-clayton"}
        "reml" estimates range, nugget and dispersion by restricted pseudo-likelihood, and gives
        small-sample t and F tests. "lin-clayton" is the paper's recipe: the range from the
        semivariogram, no nugget unless one is given, and a chi-square test. It rejects true
        nulls too often; use it to teach or to reproduce.
    level : float
        Of the intervals.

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
    design = make_design(formula, data, coords, Roles(trials, offset, groups, event), site_limit())
    fit = fit_design(design, as_correlation(correlation), method, level)
    warn_of(fit.core.quick_checks())
    return fit


def fit_design(design: Design, correlation: Correlation, method: str, level: float) -> QLFit:
    """`fit_ql` on a design that is already made."""
    return QLFit(QLCore.fit(Model(design, correlation), method, level))
