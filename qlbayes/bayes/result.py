"""The result of a Bayesian fit."""

import warnings
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qlbayes import storage
from qlbayes.bayes import checks, posterior
from qlbayes.bayes.inference_data import prior_draws
from qlbayes.bayes.priors import Priors, latent_model
from qlbayes.bayes.settings import Settings
from qlbayes.display import Block
from qlbayes.errors import as_seed, check_choice, check_count, warn
from qlbayes.fitting.fit import Check, Fit, describe, restore_call
from qlbayes.fitting.glm import SeparationError, fit_logistic
from qlbayes.fitting.prediction import Targets
from qlbayes.model.design import Design
from qlbayes.spatial.correlation import Correlation
from qlbayes.spatial.fields import draw_field

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCALES = {"marginal": "beta_marginal", "conditional": "beta"}


class BayesFit(Fit):
    """A latent-Gaussian logistic fit."""

    _kind = "bayes"

    def __init__(
        self,
        design: Design,
        requested: Correlation,
        level: float,
        priors: Priors,
        settings: Settings,
        idata: xr.DataTree,
        solver: str,
        field_error: float,
    ) -> None:
        super().__init__(design, requested, level)
        self._priors, self._settings, self._idata = priors, settings, idata
        self._solver, self._field_error = solver, field_error
        self._latent = latent_model(design, requested)

    @property
    def idata(self) -> xr.DataTree:
        """The draws, for ArviZ: ``beta`` is conditional, and ``beta_marginal`` marginal."""
        return self._idata

    @cached_property
    def model(self) -> Any:
        """The PyMC model. A loaded fit builds it again when it is first asked for."""
        from qlbayes.bayes.model import build_model

        return build_model(self._design, self._latent, self._priors).model

    @property
    def seed(self) -> int:
        """The seed that reproduces the fit."""
        return self._settings.seed

    @property
    def solver(self) -> str:
        """How the field was represented."""
        return self._solver

    @property
    def priors(self) -> pd.DataFrame:
        """Each prior, with its central 95%, in the data's units."""
        return self._priors.table(self._design.units)

    @property
    def correlation(self) -> Correlation:
        """A typical posterior correlation of the field; that of the outcomes is weaker."""
        return self._draws.correlation(slice(None))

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
        check_choice("scale", scale, _SCALES)
        values = np.moveaxis(self.idata["posterior"].dataset[_SCALES[scale]].values, -1, 0)
        table = checks.summarise(dict(zip(self._design.terms, values)), self._resolve(level))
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
        draws = {name: self.idata["posterior"].dataset[name].values for name in self._priors.field}
        return (
            checks.summarise(draws, self._resolve(level))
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

        kept = self.idata["posterior"].to_dataset().isel(draw=self._settings.kept)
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
            self._design,
            np.random.default_rng(self.seed if seed is None else as_seed(seed)),
        )
        drawn = prior_draws(design, self._priors, draws, rng)
        prior, parts = posterior.Draws.of(drawn, self._latent, self._priors.ranges), []
        for k in range(draws):
            field = prior.sd[k] * draw_field(design.sites, prior.correlation(k), rng)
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

    @cached_property
    def _draws(self) -> posterior.Draws:
        """Those that have a stored field."""
        kept = self.idata["posterior"].to_dataset().isel(draw=self._settings.kept)
        field = self.idata["field"]["field"] if "field" in self.idata.children else None
        return posterior.Draws.of(kept, self._latent, self._priors.ranges, field)

    def _coefficients(self, scale: str = "marginal") -> np.ndarray:
        """All draws, as (draw, term)."""
        return (
            self.idata["posterior"]
            .dataset[_SCALES[scale]]
            .values.reshape(-1, len(self._design.terms))
        )

    def _mean(self) -> np.ndarray:
        eta = self._design.X @ self._coefficients().mean(axis=0) + self._design.offset
        return special.expit(eta)

    def _parameters(self) -> pd.DataFrame:
        """A summary of everything that is reported."""
        conditional = self.summary("conditional").add_suffix(" (conditional)", axis=0)
        return pd.concat([self.summary(), conditional, self.correlation_summary()])

    def _checks(self) -> list[Check]:
        found = checks.sampler_checks(self._parameters(), self.idata["sample_stats"].to_dataset())
        found += checks.informed_checks(self.idata, self._priors)
        if self._latent.nugget != 1:
            found.append(checks.field_check(self.solver, self._field_error))
        try:
            fit_logistic(self._design)
        except SeparationError as error:
            text = f"{error.terms} predicts the outcome perfectly in part of the data."
            cure = "Only the prior bounds its size. Report its direction, or merge rare levels."
            return [*found, ("separation", False, text, cure)]
        return [*found, ("separation", True, "No term predicts the outcome perfectly.", "")]

    def _predict(
        self, targets: Targets, local: bool, level: float
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        return posterior.predict(self._design, self._draws, targets, local, level)

    def _blocks(self) -> list[Block]:
        run, level = self._settings, f"{100 * self._level:g}%"
        blocks: list[Block] = [
            f"Bayesian latent-Gaussian fit of {self.formula}",
            f"{describe(self._design)}\nField: {self._latent}; {self.solver}\n"
            f"NUTS: {run.chains} chains of {run.draws:,} draws, seed {run.seed}",
            f"Marginal log odds (averaged over the field), with {level} intervals:",
            self.summary(),
            "Conditional log odds (with the field held fixed):",
            self.summary("conditional"),
        ]
        if self._priors.field:
            blocks += ["The field:", self.correlation_summary()]
        return [*blocks, "Priors:", self.priors, *self._verdict_blocks()]

    def _groups(self) -> storage.Groups:
        about = {"priors": self._priors.to_dict(), "settings": asdict(self._settings)}
        about_field = {"solver": self.solver, "field_error": self._field_error}
        groups = {f"idata/{name}": node.to_dataset() for name, node in self.idata.children.items()}
        return super()._groups() | {"run": xr.Dataset(attrs=about | about_field)} | groups

    @classmethod
    def _restore(cls, groups: storage.Groups) -> Self:
        run, idata = groups["run"].attrs, xr.DataTree.from_dict(storage.under("idata", groups))
        priors, settings = Priors.from_dict(run["priors"]), Settings(**run["settings"])
        return cls(
            *restore_call(groups), priors, settings, idata, run["solver"], run["field_error"]
        )
