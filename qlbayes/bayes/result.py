"""The result of a Bayesian fit."""

import warnings
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qlbayes.bayes import checks, posterior
from qlbayes.bayes.core import SCALES, BayesCore
from qlbayes.bayes.inference_data import prior_draws
from qlbayes.display import Block
from qlbayes.errors import as_seed, check_choice, check_count, warn
from qlbayes.fitting.checks import check_lines
from qlbayes.fitting.describe import describe
from qlbayes.fitting.fit import Fit
from qlbayes.spatial.correlation import Correlation, kernel_of
from qlbayes.spatial.fields import draw_field

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BayesFit(Fit):
    """A latent-Gaussian logistic fit."""

    core: BayesCore

    @property
    def idata(self) -> xr.DataTree:
        """The draws, for ArviZ: ``beta`` is conditional, and ``beta_marginal`` marginal."""
        return self.core.idata

    @property
    def model(self) -> Any:
        """The PyMC model. It is built when it is first asked for."""
        return self.core.pymc_model

    @property
    def seed(self) -> int:
        """The seed that reproduces the fit."""
        return self.core.settings.seed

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
        return self.core.draws.correlation(slice(None))

    def summary(
        self, scale: Literal["marginal", "conditional"] = "marginal", *, level: float | None = None
    ) -> pd.DataFrame:
        """The posterior of the coefficients.

        Parameters
        ----------
        scale : {"marginal", "conditional"}
            Marginal coefficients average over the field, and compare with QL's. Conditional ones
            hold the field fixed, and are larger.
        level : float, optional
            Of the equal-tailed intervals. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            By term: ``mean, sd, lower, upper``, the probability of direction ``pd``, and
            ``ess_bulk, ess_tail, r_hat``.

        Examples
        --------
        >>> float(bayes.summary().loc["hickory", "mean"].round(1))
        -0.3
        >>> float(bayes.summary("conditional").loc["hickory", "mean"].round(1))
        -0.5
        """
        check_choice("scale", scale, SCALES)
        values = np.moveaxis(self.idata["posterior"].dataset[SCALES[scale]].values, -1, 0)
        table = checks.summarise(
            dict(zip(self.core.design.terms, values)), self.core.chosen_level(level)
        )
        return table.rename_axis("term")

    def correlation_summary(self, *, level: float | None = None) -> pd.DataFrame:
        """The posterior of the field's SD, and of its range and nugget where estimated.

        Parameters
        ----------
        level : float, optional
            Of the equal-tailed intervals. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            By parameter: ``mean, sd, lower, upper, ess_bulk, ess_tail, r_hat``.

        Examples
        --------
        >>> list(bayes.correlation_summary().index)
        ['field_sd', 'range']
        """
        draws = {
            name: self.idata["posterior"].dataset[name].values for name in self.core.priors.field
        }
        return (
            checks.summarise(draws, self.core.chosen_level(level))
            .drop(columns="pd")
            .rename_axis("parameter")
        )

    def loo(self) -> Any:
        """Leave-one-row-out predictive accuracy, by Pareto-smoothed importance sampling.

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
        import arviz_stats

        kept = self.idata["posterior"].to_dataset().isel(draw=self.core.settings.kept)
        likelihood = self.idata["log_likelihood"].to_dataset().astype(float)
        tree = xr.DataTree.from_dict({"posterior": kept, "log_likelihood": likelihood})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")  # ours follows
            result = arviz_stats.loo(tree, pointwise=True)
        if high := int((~(result.pareto_k <= result.good_k)).sum()):
            warn(
                f"{high} of {self.n_obs} rows have a Pareto k above {result.good_k:.2f}, so this "
                f"estimate is unreliable and probably too hopeful. Use qb.cross_validate."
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
            ``probability`` and the simulated ``share`` of events at each site, by ``draw``.
            ``.qb.plot()`` maps them.

        Examples
        --------
        >>> bayes.prior_predictive(draws=3)["share"].shape
        (3, 24, 24)
        """
        check_count("draws", draws)
        design, rng = (
            self.core.design,
            np.random.default_rng(self.seed if seed is None else as_seed(seed)),
        )
        drawn = prior_draws(design, self.core.priors, draws, rng)
        prior, parts = posterior.Draws.of(drawn, self.core.latent, self.core.priors.ranges), []
        for k in range(draws):
            field = prior.sd[k] * draw_field(
                design.sites, kernel_of(prior.correlation(k)), rng, prior.nugget[k]
            )
            p = special.expit(design.X @ prior.beta[k] + design.offset + field[design.site])
            share = rng.binomial(design.trials.astype(int), p) / design.trials
            parts.append(
                design.site_map(
                    {"probability": design.site_mean(p), "share": design.site_mean(share)}
                )
            )
        return xr.concat(parts, "draw").assign_attrs(kind="prior_predictive")

    def plot(self, kind: str = "summary") -> "Figure":
        """Draw the fit or its diagnostics.

        Parameters
        ----------
        kind : str
            "summary"; the chains: "trace", "rank", "energy"; "priors" against posteriors; the
            predictive checks "variogram", "calibration" and "loo"; the maps "field" and
            "prediction".

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = bayes.plot("priors")
        """
        from qlbayes.bayes import figures

        check_choice("kind of plot", kind, figures.KINDS)
        return figures.draw(self, kind)

    def _blocks(self) -> list[Block]:
        run, level = self.core.settings, f"{100 * self.core.level:g}%"
        blocks: list[Block] = [
            f"Bayesian latent-Gaussian fit of {self.formula}",
            f"{describe(self.core.design)}\nField: {self.core.latent}; {self.solver}\n"
            f"NUTS: {run.chains} chains of {run.draws:,} draws, seed {run.seed}",
            f"Marginal log odds (averaged over the field), with {level} intervals:",
            self.summary(),
            "Conditional log odds (with the field held fixed):",
            self.summary("conditional"),
        ]
        if self.core.priors.field:
            blocks += ["The field:", self.correlation_summary()]
        return [
            *blocks,
            "Priors:",
            self.priors,
            *self._component_blocks(),
            check_lines(self.core.checks()),
        ]
