"""The QL and Bayesian answers side by side, on the marginal scale."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.comparison import differences, wording
from qlbayes.comparison.pair import Pair
from qlbayes.comparison.same_rows import difference_between
from qlbayes.display import Block, Shown
from qlbayes.errors import DataError, check_level, warn
from qlbayes.fitting.checks import check_table
from qlbayes.fitting.contrasts import Contrasts
from qlbayes.fitting.covariate import By, Values
from qlbayes.fitting.curves import warned
from qlbayes.fitting.fit import Fit
from qlbayes.fitting.methods import methods_text
from qlbayes.fitting.multiplicity import Adjustment
from qlbayes.fitting.scales import effect_by_scale
from qlbayes.model.hypotheses import Hypothesis
from qlbayes.ql.core import QLCore
from qlbayes.ql.result import QLFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qlbayes.bayes.result import BayesFit


class _ByFamily(float):
    """A default that is stated in log odds, and that each family replaces by its own."""


NEGLIGIBLE = _ByFamily(0.18)


def compare(
    ql: QLFit, bayes: "BayesFit", *, level: float | None = None, negligible: float = NEGLIGIBLE
) -> "Comparison":
    """Put a QL fit and a Bayesian fit of the same data on one scale.

    Every component is integrated out of each posterior draw, so both answers are marginal: log
    odds under the logit link, and log rates for counts.

    Parameters
    ----------
    ql, bayes
        The results of `fit_ql` and `fit_bayes`, for the same formula and data.
    level : float, optional
        Of the intervals; the verdict tests at ``1 - level``. By default the QL fit's.
    negligible : float
        The largest effect that is practically null: log odds for one step of a two-valued term,
        or one SD of any other. The default is a tenth of the logistic SD. Under another link the
        value is on that link's scale, and the default is 0.10 for the probit and for counts, and
        0.13 for cloglog.

    Returns
    -------
    Comparison
        With `summary`, `check`, `wald`, `contrasts`, `effects`, `risk_differences`,
        `correlogram`, `plot`, `methods_text`, `to_html` and `save`.

    Examples
    --------
    >>> row = qb.compare(ql, bayes).summary().loc["hickory"]
    >>> row["verdict"].split(":")[0], bool(abs(row["shift"]) < 0.5)
    ('borderline', True)
    """
    if [fit.core.kind for fit in (ql, bayes) if isinstance(fit, Fit)] != ["ql", "bayes"]:
        raise DataError("compare takes the result of qb.fit_ql, then that of qb.fit_bayes.")
    if difference := difference_between(ql.core.design, bayes.core.design):
        raise DataError(f"The two fits have different {difference}. Give both the same arguments.")
    if not negligible > 0:
        raise DataError(f"negligible must be above 0; got {negligible!r}.")
    if negligible is NEGLIGIBLE:
        negligible = ql.core.design.family.negligible
    return Comparison(Pair(ql, bayes, ql.core.chosen_level(level), negligible))


class Comparison(Shown):
    """Two fits of one model, kept as ``ql`` and ``bayes``."""

    def __init__(self, pair: Pair) -> None:
        self.ql = pair.ql
        self.bayes = pair.bayes
        self._pair = pair

    def summary(self) -> pd.DataFrame:
        """Both answers for each term, and a verdict.

        Returns
        -------
        pandas.DataFrame
            By coefficient: ``logistic_`` and ``ql_`` ``estimate, se, lower, upper, p``; the
            marginal posterior's ``bayes_`` ``mean, sd, lower, upper, pd``, its two-sided tail
            probability ``bayes_p`` (never less than that of one draw) and ``bayes_negligible``;
            ``conditional_`` ``mean, sd``; ``shift`` (Bayes minus QL, in QL standard errors);
            ``width_ratio`` (Bayes over QL); the ``verdict``, which starts with agree, borderline,
            conflict or withheld; and, where the answers differ, the likely ``reason``. The
            coefficients of one factor or spline share one joint verdict. Under another link than
            the logit, the plain regression's columns start with ``glm_``.

        Examples
        --------
        >>> both.summary()[["logistic_estimate", "ql_estimate"]].loc["hickory"].round(1).tolist()
        [-1.0, -0.3]
        """
        return self._pair.summary.copy()

    def check(self) -> pd.DataFrame:
        """The checks of both fits. QL's checks of the model that they share count for both.

        Returns
        -------
        pandas.DataFrame
            By fit and check: ``passed`` and ``detail``.

        Examples
        --------
        >>> both.check().query("not passed").index.tolist()
        [('QL', 'scale_dependence'), ('Bayes', 'scale_dependence')]
        """
        tables = {fit: check_table(checks) for fit, checks in self._pair.checks.items()}
        return pd.concat(tables, names=["fit"])

    def wald(self, hypothesis: Hypothesis) -> pd.Series:
        """Put one linear hypothesis, which may be joint, to both fits.

        Parameters
        ----------
        hypothesis : str, list of str or matrix
            As in ``ql.wald``.

        Returns
        -------
        pandas.Series
            ``df_num, ql_statistic, ql_df_den, ql_p``, and ``bayes_p``: the posterior mass that
            lies further out than the hypothesis. It is not the probability of the hypothesis.
            For one constraint also ``ql_`` ``estimate, se, lower, upper`` and ``bayes_``
            ``mean, sd, lower, upper``, of left side minus right.

        Examples
        --------
        >>> both.wald("hickory = -1")[["ql_p", "bayes_p"]].lt(0.01).tolist()
        [True, True]
        """
        return self._pair.test(hypothesis)

    def contrasts(
        self,
        factor: str,
        *,
        against: Any = None,
        by: By = None,
        adjust: Adjustment = "simultaneous",
        level: float | None = None,
    ) -> pd.DataFrame:
        """Both fits' contrasts between the levels of a factor, side by side.

        Parameters
        ----------
        factor, against, by, adjust
            As in ``ql.contrasts``. Both fits are adjusted in the same way.
        level : float, optional
            Of the intervals; the verdicts test at ``1 - level``. By default the comparison's.

        Returns
        -------
        pandas.DataFrame
            By contrast: each fit's columns under ``ql_`` and ``bayes_`` (where the estimate and
            its SE are called ``mean`` and ``sd``), then ``shift``, ``width_ratio`` and the
            ``verdict``, as in `summary`. ``.qb.plot()`` draws both fits' intervals.

        Examples
        --------
        >>> both.contrasts("hickory")[["ql_estimate", "bayes_mean"]].round(1).to_numpy()
        array([[-0.3, -0.3]])
        """
        level = self._pair.level if level is None else level
        check_level(level)
        request = Contrasts.of(self._pair.design, factor, against, by)
        return self._pair.contrasts(request, adjust, level)

    def effects(
        self,
        covariate: str,
        *,
        values: Values = None,
        by: By = None,
        level: float | None = None,
        kind: Literal["population", "local"] = "population",
    ) -> xr.Dataset:
        """Both fits' average response along a covariate.

        Parameters
        ----------
        covariate, values, by, kind
            As in ``ql.effects``.
        level : float, optional
            Of the intervals. By default the comparison's.

        Returns
        -------
        xarray.Dataset
            As from ``ql.effects``, with the dimension ``estimator``: "ql" and "bayes".
            ``.qb.plot()`` draws both bands over the data.

        Examples
        --------
        >>> both.effects("hickory")["mean"].sel(hickory=1).round(1).values
        array([0.4, 0.4])
        """
        level = self._pair.level if level is None else level
        check_level(level)
        ql, bayes = self.ql.core, self.bayes.core
        return warned(differences.effects(ql, bayes, covariate, values, by, level, kind))

    def by_scale(self, covariate: str, *, level: float | None = None) -> xr.Dataset:
        """Both fits' effect of a covariate at each spatial scale. Each is fitted once more.

        Parameters
        ----------
        covariate : str
            As in ``ql.by_scale``.
        level : float, optional
            Of the intervals. By default the comparison's.

        Returns
        -------
        xarray.Dataset
            As from ``ql.by_scale``, with the dimension ``estimator``: "ql" and "bayes".
            ``.qb.plot()`` draws both bands.

        Examples
        --------
        >>> both.by_scale("hickory")["p_same"].values < 0.05
        array([ True,  True])
        """
        level = self._pair.level if level is None else level
        check_level(level)
        return effect_by_scale(covariate, level, [self.ql.core, self.bayes.core])

    def risk_differences(
        self, *, kind: Literal["population", "local"] = "population"
    ) -> pd.DataFrame:
        """The average change in the probability, or other mean, when a covariate is changed.

        Parameters
        ----------
        kind : {"population", "local"}
            As in ``ql.effects``. If the population's level is barely determined, so is the size
            of its differences, and there is a warning.

        Returns
        -------
        pandas.DataFrame
            By covariate and change: the estimate, its spread and its interval from each fit. A
            factor moves from its first level, and a number between its quartiles. For the
            population, QL's interval holds 0 just when the test of the term accepts, so it need
            not be symmetric.

        Examples
        --------
        >>> both.risk_differences()[["ql_estimate", "bayes_mean"]].round(1).to_numpy()
        array([[-0.1, -0.1]])
        """
        if kind == "population" and (doubt := self._pair.doubt_of_differences):
            warn(f'{doubt} These differences depend on it. For this map, ask for kind="local".')
        return self._pair.risk_differences(kind)

    def correlogram(self) -> xr.Dataset:
        """The correlation of the outcomes by distance: observed, and as each fit implies.

        The two fits' ranges cannot be compared, since one is the field's. These curves can.
        They count every component, and pair rows of the same time.

        Returns
        -------
        xarray.Dataset
            Over ``lag``: ``empirical, ql, bayes, bayes_lower, bayes_upper, pairs``.

        Examples
        --------
        >>> nearest = both.correlogram().isel(lag=0)
        >>> bool(abs(nearest["ql"] - nearest["bayes"]) < 0.1)
        True
        """
        return self._pair.correlogram.copy(deep=True)

    def plot(
        self,
        kind: str = "summary",
        *,
        terms: str | Sequence[str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the contrast.

        Parameters
        ----------
        kind : {"summary", "forest", "density", "correlogram", "maps"}
            "summary" has the Wald density over the posterior, and the forest plot beneath.
        terms : str or list of str, optional
            For the first three kinds, the terms to draw. By default all but the intercept.
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw: one for each panel.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = both.plot()
        """
        from qlbayes.comparison import figures

        return figures.draw(self._pair, kind, terms=terms, ax=ax)

    def methods_text(self) -> str:
        """A methods section for a paper that reports both fits.

        Returns
        -------
        str
            As from ``ql.methods_text()``, with a paragraph for each fit.

        Examples
        --------
        >>> "Lin and Clayton 2005" in both.methods_text()
        True
        """
        return methods_text([self.ql.core, self.bayes.core], self._pair.level)

    def to_html(self, path: storage.PathLike | None = None) -> str | None:
        """Make the report: one HTML file that needs no other.

        Parameters
        ----------
        path : path, optional
            Where to write it.

        Returns
        -------
        str or None
            The report, if no path is given.

        Examples
        --------
        >>> both.to_html("report.html")
        """
        from qlbayes.comparison.report import render

        if path is None:
            return render(self._pair)
        storage.write_atomically(storage.check_writable(path), render(self._pair).encode())
        return None

    def save(self, path: storage.PathLike) -> None:
        """Write the comparison with both fits as NetCDF, for `qb.load`.

        Parameters
        ----------
        path : path
            A file that is already there is replaced only once the new one is whole.

        Examples
        --------
        >>> both.save("both.nc")
        >>> qb.load("both.nc").summary().equals(both.summary())
        True
        """
        call = {"level": self._pair.level, "negligible": self._pair.negligible}
        groups = {"call": xr.Dataset(attrs=call)}
        for core in (self.ql.core, self.bayes.core):
            groups |= {f"{core.kind}/{name}": group for name, group in core.stored().items()}
        storage.write(path, "comparison", self.bayes.seed, groups)

    @classmethod
    def restore(cls, groups: storage.Groups) -> Self:
        """From the groups of a saved file, for `qb.load`."""
        from qlbayes.bayes.core import BayesCore
        from qlbayes.bayes.result import BayesFit

        ql = QLFit(QLCore.restore(storage.under("ql", groups)))
        bayes = BayesFit(BayesCore.restore(storage.under("bayes", groups)))
        return cls(Pair(ql, bayes, **groups["call"].attrs))

    def _blocks(self) -> list[Block]:
        return wording.blocks(self._pair)
