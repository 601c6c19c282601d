"""The result of a QL fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qlbayes.display import Block
from qlbayes.errors import as_seed, check_choice
from qlbayes.fitting.checks import check_lines
from qlbayes.fitting.describe import describe
from qlbayes.fitting.fit import Fit
from qlbayes.model.hypotheses import Hypothesis
from qlbayes.ql import bootstrap, family_parameters, subsampling
from qlbayes.ql.core import QLCore
from qlbayes.ql.statsmodels_names import StatsmodelsNames
from qlbayes.running import Runner
from qlbayes.spatial.correlation import Correlation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class QLFit(Fit, StatsmodelsNames):
    """A quasi-likelihood fit. Its coefficients are marginal: averages over the population."""

    core: QLCore

    @property
    def method(self) -> str:
        """Either "reml" or "lin-clayton"."""
        return self.core.method

    @property
    def correlation(self) -> Correlation:
        """The fitted correlation of the outcomes, between typical rows."""
        return self.core.correlation

    @property
    def dispersion(self) -> float:
        """The factor on the family's variance for a typical row; of a measurement, its variance."""
        return family_parameters.dispersion(self.core.fitted_model, self.core.components)

    @property
    def solver(self) -> str:
        """How the linear algebra was done, and where it was approximate."""
        return self.core.estimate.solver

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        back, terms = self.core.inference.back, self.core.design.terms
        return pd.DataFrame(back @ self.core.inference.covariance @ back.T, terms, terms)

    def summary(self, *, level: float | None = None) -> pd.DataFrame:
        """The coefficients, with their tests.

        Parameters
        ----------
        level : float, optional
            Of the intervals. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            By term: ``estimate, se, statistic, df, p, lower, upper``. The statistic is
            estimate / se; with the paper's method df is infinite, and its square is the Wald χ².

        Examples
        --------
        >>> float(ql.summary().loc["hickory", "estimate"].round(1))
        -0.3
        """
        table = self.core.answers(self.core.chosen_level(level))
        table.insert(2, "statistic", table["estimate"] / table["se"])
        table.insert(3, "df", self.core.inference.df(np.eye(len(table))))
        return table

    def wald(self, hypothesis: Hypothesis, *, level: float | None = None) -> pd.Series:
        """Test a linear hypothesis about the coefficients.

        Parameters
        ----------
        hypothesis : str, list of str or matrix
            Such as ``"hickory = 0"`` or ``"a - b = 0, c = 1"``. The name of a factor, or of any
            term of the formula, tests all its coefficients. A matrix L tests ``L @ beta = 0``.
        level : float, optional
            Of the interval. By default the fit's.

        Returns
        -------
        pandas.Series
            ``statistic`` (F, or χ² with the paper's method), ``df_num``, ``df_den`` and ``p``.
            For one constraint also ``estimate, se, lower, upper``, of left side minus right.
            For a smooth such as ``"s(z)"``, the test is Wood's (2013), and adds its ``edf``.

        Examples
        --------
        >>> test = ql.wald("hickory = 0")
        >>> bool(np.isclose(test["p"], ql.summary().loc["hickory", "p"]))
        True
        """
        inference, level = self.core.inference, self.core.chosen_level(level)
        rows, values = self.core.constraints(hypothesis)
        test = inference.test(rows, values)
        result = {"statistic": test.statistic, "df_num": len(rows), "df_den": test.df, "p": test.p}
        if isinstance(hypothesis, str) and hypothesis in self.core.edf():
            result["edf"] = self.core.edf()[hypothesis]
        elif len(rows) == 1:
            gap = (rows @ inference.beta - values)[0]
            half = inference.half_width(rows, level)[0]
            result |= {"estimate": gap, "se": inference.se(rows)[0]}
            result |= {"lower": gap - half, "upper": gap + half}
        return pd.Series(result, name="chi2" if np.isinf(test.df) else "F")

    def correlation_summary(self, *, level: float | None = None) -> pd.DataFrame:
        """The range, nugget and dispersion, with approximate intervals where REML estimated them.

        Parameters
        ----------
        level : float, optional
            Of the intervals. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            By parameter: ``estimate, se, lower, upper``. The last three are NaN for a value
            that was fixed or came from the semivariogram. A model that has them adds the
            ``angle``, the field's ``lasting`` share and ``carryover`` over time, and each random
            intercept's ``share[name]`` of the variance. `BYM2` adds the ``spatial_share`` of the
            variance between areas, and a family its ``shape`` or ``sigma``.

        Examples
        --------
        >>> list(ql.correlation_summary().index)
        ['range', 'nugget', 'dispersion']
        """
        core = self.core
        level = core.chosen_level(level)
        return family_parameters.parameter_table(
            core.fitted_model, core.estimate, core.components, level
        )

    def bootstrap(
        self,
        *,
        replicates: int = 199,
        seed: int | None = None,
        level: float | None = None,
        workers: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Intervals and tests from refitting to maps that are simulated from this fit.

        Use it for a large effect under a strong field, where the usual interval is too short.

        Parameters
        ----------
        replicates : int
            The maps. Each takes as long as the fit did.
        seed : int, optional
            By default a fresh one, which is kept in the table's ``attrs``.
        level : float, optional
            Of the intervals. By default the fit's.
        workers, client, progress
            As in `study`.

        Returns
        -------
        pandas.DataFrame
            By term: the fit's ``estimate`` and ``se``; the estimate's ``bias`` over the maps; the
            ``critical`` number of standard errors on either side, in place of t's; and ``p``,
            ``lower`` and ``upper``. p is never below 1 / (replicates + 1).

        Examples
        --------
        >>> table = ql.bootstrap(replicates=19, seed=1, workers=1, progress=False)
        >>> bool(table.loc["hickory", "lower"] < -0.3 < table.loc["hickory", "upper"])
        True
        """
        level = self.core.chosen_level(level)
        runner = Runner(client, workers, progress)
        return bootstrap.bootstrap(self.core, replicates, as_seed(seed), level, runner)

    def subsample(self, *, window: float | None = None) -> pd.DataFrame:
        """Standard errors by window subsampling, which do not rely on the correlation model.

        They are noisy on small maps, and too small if the window is not well above the range.

        Parameters
        ----------
        window : float, optional
            The side of the square windows, in the units of the coordinates.

        Returns
        -------
        pandas.DataFrame
            By term: ``estimate``, ``se``, the fit's own ``model_se``, their ``ratio``, and the
            ``window``.

        Examples
        --------
        >>> bool(0.7 < ql.subsample().loc["hickory", "ratio"] < 1.4)
        True
        """
        window = subsampling.default_window(self.core.design) if window is None else window
        table, se = (
            self.summary(),
            subsampling.subsampled_se(self.core.fitted_model, self.core.estimate, window),
        )
        columns = {"se": se, "model_se": table["se"], "ratio": se / table["se"], "window": window}
        return table[["estimate"]].assign(**columns)

    def plot(
        self,
        kind: str = "summary",
        *,
        terms: str | Sequence[str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the fit.

        Parameters
        ----------
        kind : {"summary", "forest", "variogram", "residuals", "prediction"}
            "summary" has the data, the semivariogram with its fit, and the "forest" plot of the
            coefficients. "residuals" maps the Pearson residuals, and marks the outliers.
        terms : str or list of str, optional
            For the first two kinds, the terms to draw. By default all but the intercept.
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw: one for each panel.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = ql.plot("variogram")
        """
        from qlbayes.ql import figures

        check_choice("kind of plot", kind, figures.KINDS)
        if kind == "prediction":
            return self.predict().qb.plot(terms=terms, ax=ax)
        return figures.draw(self.core, kind, terms=terms, ax=ax)

    def _blocks(self) -> list[Block]:
        design, how = self.core.design, "restricted pseudo-likelihood, with t tests"
        if design.family.is_linear:
            how = "restricted maximum likelihood, with t tests"
        if self.method != "reml":
            how = "Lin and Clayton's recipe, whose tests reject true nulls too often"
        how += ", and robust SEs" * (self.core.estimate.se == "robust")
        field = self.core.model.field
        units = (
            f" (range in {design.units})" if design.units and field and field.range_names else ""
        )
        values = self.core.conditional_family.values
        of_family = "".join(f", {name} {value:.3g}" for name, value in values.items())
        blocks: list[Block] = [
            f"Quasi-likelihood fit of {self.formula}",
            f"{describe(design)}\nMethod: {how}\nCorrelation: {self.correlation}{units}, "
            f"dispersion {self.dispersion:.3g}{of_family}\nSolver: {self.solver}",
            f"Marginal {design.family.words.coefficients}, with {100 * self.core.level:g}% "
            f"intervals:",
            self._without_smooths(self.summary()),
            *self._smooth_blocks(),
        ]
        if design.sites.graph and "spatial_share" in (table := self.correlation_summary()).index:
            share, _, lower, upper = table.loc["spatial_share"]
            blocks.append(
                "The areas differ no more than chance and the terms explain."
                if np.isnan(share)
                else f"Spatial share of the variance between areas: {share:.2f}"
                + f" ({lower:.2f} to {upper:.2f})" * bool(np.isfinite(lower))
            )
        if (unlikely := _unlikely_outcomes(self.core)).any():
            some = "1 outcome is" if unlikely.sum() == 1 else f"{unlikely.sum():,} outcomes are"
            blocks.append(
                f"Outliers: {some} very unlikely under the fit, at {design.locate(unlikely)}."
            )
        several = (term for term, columns in design.term_columns.items() if len(columns) > 1)
        if factors := [term for term in several if term not in design.formula.smooths]:
            joint = pd.DataFrame({term: self.wald(term) for term in factors}).T
            blocks += ["Joint tests:", joint.astype({"df_num": int}).rename_axis("term")]
        blocks += self._component_blocks()
        if names := [name for term in self.core.model.effects for name in term.correlation_names]:
            blocks += [
                "Correlations of the random coefficients:",
                self.correlation_summary().loc[names],
            ]
        blocks.append(check_lines(self.core.checks()))
        return [*blocks, *bootstrap.advice(self.core)]


def _unlikely_outcomes(core: QLCore) -> np.ndarray:
    """The single trials whose residuals the family would cap. Among many trials some are rare."""
    design = core.design
    outcomes = design.y, design.trials, core.eta()
    whole, capped = (design.family.pearson_residuals(*outcomes, capped=c) for c in (False, True))
    return (whole.mean != capped.mean) & (design.trials == 1)
