"""A QL fit's estimates under the names that statsmodels gives them.

Other packages recognise a fit by these names. maketables does so before it looks for its own
plug-in methods, and then also reads `nobs`, `endog_names` and `cov_type`.
"""

from typing import Any

import pandas as pd

from qlbayes.errors import DataError
from qlbayes.ql.core import QLCore


class StatsmodelsNames:
    """A part of `QLFit`."""

    core: QLCore
    covariance: Any  # the fit's property

    @property
    def params(self) -> pd.Series:
        """The marginal coefficients."""
        return self._answer("estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._answer("se")

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, with the fit's degrees of freedom."""
        return self._answer("p")

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.core.design.n_obs

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self.core.design.response

    @property
    def cov_type(self) -> str:
        """The kind of the standard errors, in a word or two."""
        return self.core.kind_of_se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients' confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By term: the lower limit in column 0, and the upper in column 1.

        Examples
        --------
        >>> ql.conf_int().loc["hickory"].round(1).tolist()
        [-0.6, 0.0]
        """
        if not 0 < alpha < 1:
            raise DataError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")
        return self.core.answers(1 - alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Returns
        -------
        pandas.DataFrame
            By term and term.

        Examples
        --------
        >>> ql.cov_params().shape
        (2, 2)
        """
        return self.covariance

    def _answer(self, column: str) -> pd.Series:
        return self.core.answers(self.core.level)[column].rename(None)
