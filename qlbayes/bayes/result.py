"""The result of a Bayesian fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.bayes import inference_data, predictive
from qlbayes.bayes.core import SCALES, BayesCore
from qlbayes.bayes.draws import Draws
from qlbayes.display import Block
from qlbayes.errors import DataError, as_seed, check_choice, check_count, warn
from qlbayes.fitting.checks import check_lines
from qlbayes.fitting.describe import describe
from qlbayes.fitting.fit import Fit
from qlbayes.spatial.correlation import Correlation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class BayesFit(Fit):
    """A latent-Gaussian fit."""

    core: BayesCore

    @property
    def idata(self) -> xr.DataTree:
        """The draws that have a stored field, for ArviZ; `to_arviz` also gives all the draws.

        ``beta`` is conditional, and ``beta_marginal`` marginal.
        """
        return self.core.idata

    @property
    def model(self) -> Any:
        """The model in PyMC, with ``beta``, ``field`` and each parameter under its own name."""
        return self.core.pymc_model

    @property
    def seed(self) -> int:
        """The seed that reproduces the fit."""
        return self.core.settings.seed

    @property
    def method(self) -> str:
        """How the posterior was found: "nuts", "ep" or "pymc"."""
        return self.core.settings.method

    @property
    def log_marginal_likelihood(self) -> float:
        """The log probability of the outcomes under the priors, by expectation propagation.

        Differences between models are log Bayes factors. They depend on how wide the priors are,
        far more than the posterior does.
        """
        return float(self.core.approximation.attrs["log_marginal_likelihood"])

    @property
    def solver(self) -> str:
        """How the field was represented."""
        return self.core.solver

    @property
    def priors(self) -> pd.DataFrame:
        """Each prior, with its central 95%, in the data's units."""
        return self.core.priors.table(self.core.design.units)

    @property
    def correlation(self) -> Correlation:
        """A typical posterior correlation of the field; that of the outcomes is weaker."""
        return self.core.typical_correlation()

    def summary(
        self, scale: Literal["marginal", "conditional"] = "marginal", *, level: float | None = None
    ) -> pd.DataFrame:
        """The posterior of the coefficients.

        Parameters
        ----------
        scale : {"marginal", "conditional"}
            Marginal coefficients average over the field and every effect, and compare with QL's.
            Conditional ones hold those fixed. They are larger for yes/no outcomes. For counts only
            the intercept differs, unless the latent variance differs by row, as it does with
            random slopes or `BYM2`.
        level : float, optional
            Of the equal-tailed intervals. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            By term: ``mean, sd, lower, upper``, the probability of direction ``pd``, and
            ``ess_bulk, ess_tail, r_hat``; for EP's independent draws, those are their number and 1.

        Examples
        --------
        >>> float(bayes.summary().loc["hickory", "mean"].round(1))
        -0.3
        >>> float(bayes.summary("conditional").loc["hickory", "mean"].round(1))
        -0.5
        """
        check_choice("scale", scale, SCALES)
        return self.core.term_summary(scale, self.core.chosen_level(level)).rename_axis("term")

    def correlation_summary(self, *, level: float | None = None) -> pd.DataFrame:
        """The posterior of each estimated parameter of the field, and of each effect's SD.

        Parameters
        ----------
        level : float, optional
            Of the equal-tailed intervals. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            By parameter: ``mean, sd, lower, upper, ess_bulk, ess_tail, r_hat``. `BYM2` adds its
            ``spatial_share``, which is ``1 - nugget``.

        Examples
        --------
        >>> list(bayes.correlation_summary().index)
        ['field_sd', 'range']
        """
        table = self.core.parameter_summary(self.core.chosen_level(level))
        if self.core.design.sites.graph is not None and "nugget" in table.index:
            nugget = table.loc["nugget"]  # BYM2's spatial share is the rest
            rest = (1 - nugget[["mean", "upper", "lower"]]).set_axis(["mean", "lower", "upper"])
            table.loc["spatial_share"] = rest.combine_first(nugget)
        return table.drop(columns="pd").rename_axis("parameter")

    def to_arviz(self, *, draws: Literal["kept", "all"] = "kept") -> Any:
        """The draws, in the form that the installed ArviZ and PyMC take.

        Parameters
        ----------
        draws : {"kept", "all"}
            "kept" is `idata`: the `field_draws` draws that have a field, a log likelihood and
            replicates. "all" is every draw of the coefficients and parameters, without those.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            The second under ArviZ 0.x, which comes with PyMC 5.

        Examples
        --------
        >>> bayes.to_arviz()["posterior"]["field"].shape
        (4, 250, 576)
        >>> bayes.to_arviz(draws="all")["posterior"]["range"].shape
        (4, 1000)
        """
        check_choice("draws", draws, ["kept", "all"])
        tree = self.core.idata if draws == "kept" else self.core.whole_idata
        return inference_data.for_installed_arviz(tree)

    def leave_one_out(self) -> xr.Dataset:
        """Predict each row from all the others, with no refit.

        The predictions are the cavities of expectation propagation, averaged over the
        hyperparameters. For a fit by another method, that is run once, with the same priors.

        Returns
        -------
        xarray.Dataset
            By ``obs``: the ``log_density`` of the row's outcome, and the ``mean`` of one trial.

        Examples
        --------
        >>> int(bayes.leave_one_out()["log_density"].sum().round(-2))
        -300
        """
        by_row = self.core.leave_one_out()._asdict()
        columns = {name: ("obs", values) for name, values in by_row.items()}
        return xr.Dataset(columns, {"obs": self.core.design.rows})

    def loo(self) -> Any:
        """Leave-one-row-out predictive accuracy, as ArviZ reports it.

        It is by Pareto-smoothed importance sampling, or with ``method="ep"`` from `leave_one_out`.

        A left-out row keeps its neighbours, so this measures interpolation. For prediction
        into unsurveyed ground use `qb.cross_validate`.

        Returns
        -------
        arviz_stats.utils.ELPDData
            With pointwise values.

        Warns
        -----
        FitWarning
            If any Pareto k is too high, as is common when one row pins down its own field value.

        Examples
        --------
        >>> bayes.loo().pareto_k.shape
        (576,)
        """
        result = self.core.loo()
        if self.core.is_approximate:
            return result
        high = int((~(result.pareto_k <= result.good_k)).sum())  # NaN counts as high
        if high:
            warn(
                f"{high} of {self.n_obs} rows have a Pareto k above {result.good_k:.2f}, so this "
                f"estimate is unreliable and probably too hopeful. Use fit.leave_one_out(), or "
                f'loo() of a fit with method="ep": they need no importance weights. For new '
                f"ground, use qb.cross_validate."
            )
        return result

    def prior_predictive(self, *, draws: int = 6, seed: int | None = None) -> xr.Dataset:
        """Simulate maps from the priors alone.

        Parameters
        ----------
        draws : int
            How many maps.
        seed : int, optional
            By default the fit's.

        Returns
        -------
        xarray.Dataset
            ``probability`` and the simulated ``share`` of events at each site, by ``draw``; for
            counts, ``expected_count`` and ``count``. ``.qb.plot()`` maps them.

        Examples
        --------
        >>> bayes.prior_predictive(draws=3)["share"].shape
        (3, 24, 24)
        """
        check_count("draws", draws)
        core = self.core
        rng = np.random.default_rng(self.seed if seed is None else as_seed(seed))
        prior = inference_data.prior_draws(core.model, core.priors, draws, rng)
        return predictive.prior_maps(Draws.of(core.model, prior), rng)

    def plot(
        self,
        kind: str = "summary",
        *,
        terms: str | Sequence[str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the fit or its diagnostics.

        Parameters
        ----------
        kind : str
            "summary", or its "forest" plot alone; the chains: "trace", "rank", "energy"; "priors"
            against posteriors; the predictive checks "variogram", "calibration", "statistics"
            (the share of zeros, the variance and the dispersion) and "loo"; the maps "field" and
            "prediction".
        terms : str or list of str, optional
            The terms to draw; for "trace", "rank" and "priors", also parameters such as "range".
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw: one for each panel.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = bayes.plot("priors")
        """
        from qlbayes.bayes import figures

        check_choice("kind of plot", kind, figures.KINDS)
        if kind in ("energy", "loo") and self.core.is_approximate:
            raise DataError(f'The plot {kind!r} is about a sampler\'s draws. Use method="nuts".')
        if kind == "prediction":
            return self.predict().qb.plot(terms=terms, ax=ax)
        return figures.draw(self.core, kind, terms=terms, ax=ax)

    def _blocks(self) -> list[Block]:
        core = self.core
        model = core.model
        scale = model.family.words.coefficients
        parts = {"the field": "field_sd" in core.priors.parameters, "the effects": model.effects}
        random = " and ".join(name for name, present in parts.items() if present)
        averaged = f" (averaged over {random})" if random else ""
        blocks: list[Block] = [
            f"Bayesian latent-Gaussian fit of {self.formula}",
            f"{describe(core.design)}\nField: {core.latent}; {self.solver}\n"
            f"{core.settings.in_words}, seed {self.seed}",
            f"Marginal {scale}{averaged}, with {100 * core.level:g}% intervals:",
            self._without_smooths(self.summary()),
            *self._smooth_blocks(),
        ]
        if random and not model.family.is_linear:  # else the two kinds of coefficient are the same
            blocks.append(f"Conditional {scale} (with {random} held fixed):")
            blocks.append(self._without_smooths(self.summary("conditional")))
        others = self.correlation_summary().drop([sd.name for e in model.effects for sd in e.sds])
        if len(others):
            of_field = ["field_sd", "nugget"]
            of_field += [p.name for p in model.field.parameters] if model.field else []
            blocks += ["The field:" if others.index.isin(of_field).all() else "Parameters:", others]
        blocks += self._component_blocks()
        if core.is_approximate:  # its draws are independent, so there is no mixing to show
            mixing = ["ess_bulk", "ess_tail", "r_hat"]
            blocks = [
                block.drop(columns=mixing, errors="ignore")
                if isinstance(block, pd.DataFrame)
                else block
                for block in blocks
            ]
        return [*blocks, "Priors:", self.priors, check_lines(core.checks())]
