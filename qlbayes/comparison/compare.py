"""The QL and Bayesian answers side by side, on the marginal scale."""

from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.comparison import contrasts, verdict, wording
from qlbayes.display import Block, Shown
from qlbayes.errors import DataError, check_choice, check_level
from qlbayes.fitting.fit import Fit
from qlbayes.fitting.glm import glm_table
from qlbayes.model.hypothesis import Hypothesis, parse_hypothesis
from qlbayes.ql.core import QLCore
from qlbayes.ql.result import QLFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qlbayes.bayes.result import BayesFit


def compare(
    ql: QLFit, bayes: "BayesFit", *, level: float | None = None, negligible: float = 0.18
) -> "Comparison":
    """Put a QL fit and a Bayesian fit of the same data on one scale.

    The field is integrated out of each posterior draw, so both answers are marginal log odds.

    Parameters
    ----------
    ql, bayes
        The results of `fit_ql` and `fit_bayes`, for the same formula and data.
    level : float, optional
        Of the intervals; the verdict tests at ``1 - level``. By default the QL fit's.
    negligible : float
        The largest effect that is practically null: log odds for one step of a two-valued term,
        or one SD of any other. The default is a tenth of the logistic SD.

    Returns
    -------
    Comparison
        With `summary`, `wald`, `risk_differences`, `correlogram`, `plot`, `to_html` and `save`.

    Examples
    --------
    >>> row = qb.compare(ql, bayes).summary().loc["hickory"]
    >>> row["verdict"].split(":")[0], bool(abs(row["shift"]) < 0.5)
    ('borderline', True)
    """
    if [fit.core.kind for fit in (ql, bayes) if isinstance(fit, Fit)] != ["ql", "bayes"]:
        raise DataError("compare takes the result of qb.fit_ql, then that of qb.fit_bayes.")
    if difference := ql.core.design.differs_from(bayes.core.design):
        raise DataError(f"The two fits have different {difference}. Give both the same arguments.")
    check_level(level := ql.core.level if level is None else level)
    if not negligible > 0:
        raise DataError(f"negligible must be above 0; got {negligible!r}.")
    return Comparison(ql, bayes, level, negligible)


class Comparison(Shown):
    """Two fits of one model, kept as ``ql`` and ``bayes``."""

    def __init__(self, ql: QLFit, bayes: "BayesFit", level: float, negligible: float) -> None:
        self.ql, self.bayes, self._level, self._negligible = ql, bayes, level, negligible

    def summary(self) -> pd.DataFrame:
        """Both answers for each term, and a verdict.

        Returns
        -------
        pandas.DataFrame
            By term: ``logistic_`` and ``ql_`` ``estimate, se, lower, upper, p``; the marginal
            posterior's ``bayes_`` ``mean, sd, lower, upper, pd``, its two-sided tail probability
            ``bayes_p`` and ``bayes_negligible``; ``conditional_`` ``mean, sd``; ``shift`` (Bayes
            minus QL, in QL standard errors); ``width_ratio`` (Bayes over QL); the ``verdict``,
            which starts with agree, borderline, conflict or withheld; and, where the answers
            differ, the likely ``reason``.

        Examples
        --------
        >>> both.summary()[["logistic_estimate", "ql_estimate"]].loc["hickory"].round(1).tolist()
        [-1.0, -0.3]
        """
        return self._summary.copy()

    def check(self) -> pd.DataFrame:
        """The checks of both fits.

        Returns
        -------
        pandas.DataFrame
            By fit and check: ``passed`` and ``detail``.

        Examples
        --------
        >>> bool(both.check()["passed"].all())
        True
        """
        return pd.concat({"QL": self.ql.check(), "Bayes": self.bayes.check()}, names=["fit"])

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

        Examples
        --------
        >>> both.wald("hickory = -1")[["ql_p", "bayes_p"]].lt(0.01).tolist()
        [True, True]
        """
        rows, values = parse_hypothesis(self.ql.core.design, hypothesis)
        test = self.ql.wald(hypothesis)
        result = {"df_num": test["df_num"], **test[["statistic", "df_den", "p"]].add_prefix("ql_")}
        return pd.Series(
            result | {"bayes_p": contrasts.tail_probability(self._draws @ rows.T - values)}
        )

    def risk_differences(self) -> pd.DataFrame:
        """The average change in probability when a covariate is changed in every row.

        Returns
        -------
        pandas.DataFrame
            By covariate and change: the estimate, its spread and its interval from each fit. A
            factor moves from its first level, and a number between its quartiles.

        Examples
        --------
        >>> both.risk_differences()[["ql_estimate", "bayes_mean"]].round(1).to_numpy()
        array([[-0.1, -0.1]])
        """
        return contrasts.risk_differences(self.ql, self.bayes, self._level)

    def correlogram(self) -> xr.Dataset:
        """The correlation of the outcomes by distance: observed, and as each fit implies.

        The two fits' ranges cannot be compared, since one is the field's. These curves can.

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
        return contrasts.correlogram(self.ql, self.bayes, self._level)

    def plot(self, kind: str = "summary") -> "Figure":
        """Draw the contrast.

        Parameters
        ----------
        kind : {"summary", "forest", "density", "correlogram", "maps"}
            "summary" has the forest plot beside the Wald density over the posterior.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = both.plot()
        """
        from qlbayes.plots import effects, maps, variograms

        check_choice("kind of plot", kind, ["summary", "forest", "density", "correlogram", "maps"])
        if kind == "correlogram":
            return variograms.plot_correlogram(self.correlogram())
        if kind == "maps":
            return maps.plot_maps(self.ql.core.design.observed_map(covariates=5))
        parts = ("forest", "density") if kind == "summary" else (kind,)
        return effects.plot_contrast(self._tables, self._draws, self._level, parts)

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
            return render(self)
        storage.write_atomically(storage.check_writable(path), render(self).encode())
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
        groups = {"call": xr.Dataset(attrs={"level": self._level, "negligible": self._negligible})}
        for fit in (self.ql, self.bayes):
            groups |= {
                f"{fit.core.kind}/{name}": group for name, group in fit.core.stored().items()
            }
        storage.write(path, "comparison", self.bayes.seed, groups)

    @classmethod
    def restore(cls, groups: storage.Groups) -> Self:
        from qlbayes.bayes.core import BayesCore
        from qlbayes.bayes.result import BayesFit

        ql = QLFit(QLCore.restore(storage.under("ql", groups)))
        return cls(
            ql, BayesFit(BayesCore.restore(storage.under("bayes", groups))), **groups["call"].attrs
        )

    @cached_property
    def _draws(self) -> np.ndarray:
        """Marginal draws, with terms in the QL fit's order."""
        order = [self.bayes.core.design.terms.index(term) for term in self.ql.core.design.terms]
        return self.bayes.core.coefficient_draws()[:, order]

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        level, terms = self._level, self.ql.core.design.terms
        return {
            "plain logistic": glm_table(self.ql.core.design, level),
            "QL": self.ql.summary(level=level),
            "Bayes": self.bayes.summary(level=level).loc[terms],
            "Bayes, conditional": self.bayes.summary("conditional", level=level).loc[terms],
        }

    @cached_property
    def _summary(self) -> pd.DataFrame:
        plain, ql, marginal, conditional = self._tables.values()
        wald = ["estimate", "se", "lower", "upper", "p"]
        marginal = marginal[["mean", "sd", "lower", "upper", "pd"]].assign(
            p=2 * (1 - marginal["pd"]),
            negligible=np.mean(
                np.abs(self._draws) * self.ql.core.design.typical_step < self._negligible, 0
            ),
        )
        parts = {"logistic": plain[wald], "ql": ql[wald], "bayes": marginal}
        parts["conditional"] = conditional[["mean", "sd"]]
        table = pd.concat([part.add_prefix(f"{name}_") for name, part in parts.items()], axis=1)
        table["shift"] = (marginal["mean"] - ql["estimate"]) / ql["se"]
        table["width_ratio"] = (marginal["upper"] - marginal["lower"]) / (ql["upper"] - ql["lower"])
        table["verdict"] = [verdict.verdict(row, 1 - self._level) for _, row in table.iterrows()]
        table["reason"] = verdict.reasons(self.ql, self.bayes, table, self.correlogram())
        checks = self.check()
        if failed := [f"{fit} {check}" for fit, check in checks.index[~checks["passed"]]]:
            table["verdict"] = f"withheld: failed checks ({', '.join(failed)})"
        return table

    def _blocks(self) -> list[Block]:
        return wording.blocks(self)
