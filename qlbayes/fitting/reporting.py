"""The verbs of both fits that lead from the coefficients to a paper."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dataset import Data
from qlbayes.errors import DataError, as_seed
from qlbayes.fitting.contrasts import Contrasts
from qlbayes.fitting.core import Core
from qlbayes.fitting.covariate import By
from qlbayes.fitting.methods import methods_text
from qlbayes.fitting.multiplicity import Adjustment
from qlbayes.fitting.residual_checks import ResidualChecks, columns_to_check
from qlbayes.fitting.residuals import residuals
from qlbayes.fitting.scales import effect_by_scale


class Reporting:
    """A part of `Fit`."""

    core: Core

    def contrasts(
        self,
        factor: str,
        *,
        against: Any = None,
        by: By = None,
        adjust: Adjustment = "simultaneous",
        level: float | None = None,
    ) -> pd.DataFrame:
        """Compare the levels of a factor, on the marginal link scale.

        A factor that interacts with this one is averaged over its levels with equal weights, and
        a number that does is held at its mean, as in R's emmeans.

        Parameters
        ----------
        factor : str
            A factor of the formula, or a number with two values.
        against : optional
            One level, such as a control, to compare the others with. By default all pairs.
        by : str or dict, optional
            A second covariate, as in `effects`. The contrasts are taken at each of its values,
            and each such set is adjusted by itself.
        adjust : {"simultaneous", "holm", None}
            "simultaneous" intervals hold all together. For QL they come from the multivariate t
            distribution, which in a balanced design is Tukey's method, or with `against`
            Dunnett's. For Bayes they hold `level` of the joint draws. "holm" gives Holm's
            p-values with Bonferroni's intervals, and None treats each contrast alone.
        level : float, optional
            Of the intervals. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            By any value of `by`, and by contrast, such as "B - A": ``estimate, se, lower,
            upper, p``. QL adds its ``df``. For Bayes these are the posterior's mean, SD and tail
            probability, with ``probability_positive`` and ``probability_negative``, which are
            never adjusted. Where the link allows, the ``odds_ratio`` or ``rate_ratio`` follows
            with its interval. ``.qb.plot()`` draws the table.

        Examples
        --------
        >>> ql.contrasts("hickory")[["estimate", "odds_ratio"]].round(1)
                  estimate  odds_ratio
        contrast
        1 - 0         -0.3         0.7
        """
        level = self.core.chosen_level(level)
        return Contrasts.of(self.core.design, factor, against, by).table(self.core, adjust, level)

    def by_scale(self, covariate: str, *, level: float | None = None) -> xr.Dataset:
        """A covariate's effect at each spatial scale, and a test of whether it changes.

        A fit's one coefficient supposes that a difference between neighbours has the same effect
        as one between regions. A hidden cause that varies smoothly, an effect of the neighbours'
        values, or noise in the covariate would each make the two differ. The model is fitted
        once more, with local means of the covariate added.

        Parameters
        ----------
        covariate : str
            A main effect with one coefficient: a number, or a factor of two levels.
        level : float, optional
            Of the intervals, which hold at each scale by itself. By default the fit's.

        Returns
        -------
        xarray.Dataset
            ``estimate, se, lower, upper`` of the marginal coefficient along ``scale``, the width
            of a patch of high or low values; ``overall``, the fit's own coefficient; and
            ``p_same``, which tests that the effect is the same at all scales. ``.qb.plot()``
            draws the curve under maps of the covariate at those scales.

        Examples
        --------
        >>> scales = ql.by_scale("hickory")
        >>> (scales["upper"] < 0).values[[0, -1]]  # clear at the finest scale, and the broadest?
        array([False,  True])
        """
        return effect_by_scale(covariate, self.core.chosen_level(level), [self.core])

    def odds_ratios(self, *, level: float | None = None) -> pd.DataFrame:
        """The marginal coefficients as odds ratios for one unit.

        Parameters
        ----------
        level : float, optional
            Of the intervals. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            By term: ``odds_ratio, lower, upper``. The intercept's is the baseline odds. For
            Bayes the ratio is the exponential of the coefficient's posterior mean. A smooth has
            no row; see `effects`.

        Examples
        --------
        >>> float(ql.odds_ratios().loc["hickory", "odds_ratio"].round(1))
        0.7
        """
        return self._ratios("odds_ratio", level)

    def rate_ratios(self, *, level: float | None = None) -> pd.DataFrame:
        """Under the log and cloglog links, the marginal coefficients as rate ratios for one unit.

        Parameters
        ----------
        level : float, optional
            Of the intervals. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            By term: ``rate_ratio, lower, upper``. The intercept's is the baseline rate. For
            Bayes the ratio is the exponential of the coefficient's posterior mean. A smooth has
            no row; see `effects`.

        Examples
        --------
        >>> fit = qb.fit_ql("maple ~ hickory", woods, link="cloglog")
        >>> float(fit.rate_ratios().loc["hickory", "rate_ratio"].round(1))
        0.8
        """
        return self._ratios("rate_ratio", level)

    def residuals(
        self,
        kind: Literal["quantile", "pearson", "response"] = "quantile",
        *,
        seed: int | None = None,
    ) -> xr.DataArray:
        """A residual for each fitted row.

        Parameters
        ----------
        kind : {"quantile", "pearson", "response"}
            Under the model, "quantile" residuals are independent and standard normal. They are
            randomised, and are taken about one joint draw of the coefficients and the latent terms.
            The others are about the population mean, so they keep the field and are correlated:
            "response" is the outcome (with trials, the share) less that mean, and "pearson"
            divides it by the family's SD.
        seed : int, optional
            For "quantile". By default a fresh one, which is kept as an attribute.

        Returns
        -------
        xarray.DataArray
            Laid out like ``predict()``, with NaN where a row was not fitted. ``.qb.plot()`` maps
            it, and `check_residuals` tests it.

        Examples
        --------
        >>> residuals = ql.residuals(seed=1)
        >>> residuals.shape, bool(0.9 < residuals.std() < 1.1)
        ((24, 24), True)
        """
        return residuals(self.core, kind, seed)

    def check_residuals(
        self,
        *,
        against: str | Sequence[str] | None = None,
        data: Data | None = None,
        seed: int | None = None,
        level: float | None = None,
    ) -> ResidualChecks:
        """Test and draw the quantile residuals, to look for a wrong family, curve or correlation.

        Parameters
        ----------
        against : str or list of str, optional
            Columns in which to look for a trend, beside the formula's covariates.
        data : xarray.Dataset or pandas.DataFrame, optional
            The fitted data, if `against` names a column that the fit did not use.
        seed : int, optional
            As in `residuals`.
        level : float, optional
            Of the envelopes; the tests are at ``1 - level``. By default the fit's.

        Returns
        -------
        ResidualChecks
            With ``summary()``, ``plot(kind)`` and the ``residuals``.

        Examples
        --------
        >>> checks = ql.check_residuals(against="misc", data=woods, seed=1)
        >>> figure = checks.plot()
        """
        core = self.core
        columns = columns_to_check(core.design, against, data)
        return ResidualChecks(core, columns, as_seed(seed), core.chosen_level(level))

    def methods_text(self) -> str:
        """A methods section for a paper, filled in from the fit.

        Returns
        -------
        str
            Paragraphs on the data, the model and the fitting, and the references that they cite.
            A failed check leaves a sentence in square brackets for you to finish.

        Examples
        --------
        >>> print(ql.methods_text()[:77])
        We modelled maple = 1 (576 observations on a grid of 24 x 24 cells) as a func
        """
        return methods_text([self.core], self.core.level)

    def _ratios(self, wanted: str, level: float | None) -> pd.DataFrame:
        family = self.core.design.family
        given = (family.words.ratio or "").replace(" ", "_")
        if given != wanted:
            remedy = f"{given}s()" if given else "summary() or effects()"
            raise DataError(
                f"The {family.link} link gives no {wanted.replace('_', ' ')}s. Use {remedy}."
            )
        table = self.core.answers(self.core.chosen_level(level))[["estimate", "lower", "upper"]]
        table = table[~self.core.design.in_smooth]  # a smooth has no one ratio
        return table.rename(columns={"estimate": wanted}).apply(np.exp)

    # The plug-in protocol of maketables, which sets several fits in one table for LaTeX or Word.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        answers = self.core.answers(0.95)
        table = answers[["estimate", "se", "p"]].rename(columns={"estimate": "b"})
        table.insert(2, "t", table["b"] / table["se"])
        table[["ci95l", "ci95u"]] = answers[["lower", "upper"]]
        table[["ci90l", "ci90u"]] = self.core.answers(0.90)[["lower", "upper"]]
        return table.rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        return {"N": self.core.design.n_obs, "se_type": self.core.kind_of_se}.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self.core.design.response

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]
