"""The numbers of a Bayesian fit."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qlbayes import storage
from qlbayes.bayes import checks, inference_data, methods, predictive
from qlbayes.bayes import predict as posterior
from qlbayes.bayes.checks import Summaries
from qlbayes.bayes.draws import Draws
from qlbayes.bayes.inference_data import Record
from qlbayes.bayes.priors import Priors, make_priors
from qlbayes.bayes.sampled import Sampled
from qlbayes.bayes.sampling import sampling
from qlbayes.bayes.settings import Settings
from qlbayes.ep import LeaveOneOut
from qlbayes.ep.skewed_draw import draw_eta
from qlbayes.errors import warn
from qlbayes.fitting.checks import Check, warn_of
from qlbayes.fitting.core import ANSWER, SIZES, Core, Prediction, restore_call
from qlbayes.fitting.effects import Setting, summarise_curve
from qlbayes.fitting.latent import LatentDraws
from qlbayes.fitting.multiplicity import Adjustment, posterior_table, tail_probability
from qlbayes.fitting.smooths import posterior_edf
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.model import Model
from qlbayes.model.targets import Targets
from qlbayes.running import one_thread
from qlbayes.spatial.correlation import Correlation, with_ranges

SCALES = {"marginal": "beta_marginal", "conditional": "beta"}  # their names in the record


class BayesCore(Core):
    """A model with the record of its draws. Whatever needs no field uses all of them."""

    kind = "bayes"
    kind_of_se = "posterior SD"

    def __init__(
        self,
        model: Model,
        level: float,
        priors: Priors,
        settings: Settings,
        record: Record,
        solver: str,
        field_error: float,
    ) -> None:
        super().__init__(model, level)
        self.priors = priors
        self.settings = settings
        self.record = record
        self.solver = solver
        self.field_error = field_error
        self.borrowed_checks: list[Check] = []  # made by another fit of the model, and stored

    @classmethod
    def of(
        cls, model: Model, level: float, priors: Priors, settings: Settings, sampled: Sampled
    ) -> Self:
        """From a run of the sampler."""
        record = inference_data.assemble(model, priors, settings, sampled)
        return cls(model, level, priors, settings, record, sampled.solver, sampled.field_error)

    def refit_to(self, design: Design) -> Self:
        model = replace(self.model, design=design)
        gone = set(self.design.terms) - set(design.terms)
        given = {
            name: prior
            for name, prior in self.priors.given.items()
            if not any(name in (term, f"beta[{term}]") for term in gone)
        }
        priors = make_priors(model, given)
        with one_thread():
            sampled = sampling(model, priors, self.settings, False, None)(self.settings)
            core = self.of(model, self.level, priors, self.settings, sampled)
        warn_of(core.sampler_checks())
        return core

    @property
    def is_approximate(self) -> bool:
        """Whether the draws are independent ones from expectation propagation, and not chains."""
        return self.settings.method == "ep"

    @cached_property
    def approximation(self) -> xr.Dataset:
        """What expectation propagation gives beside draws. For another method, it is run now."""
        if self.is_approximate:
            return self.record["approximation"]
        from qlbayes.bayes.approximate import Integrated

        with one_thread():
            return Integrated(self.model, self.priors, self.settings.seed).summary()

    def leave_one_out(self) -> LeaveOneOut:
        """From the cavities, with the coefficients and the hyperparameters integrated out."""
        by_row, family = self.approximation, self.model.family
        if not (self.is_approximate or checks.approximation_check(by_row.attrs).passed):
            warn("Expectation propagation did not converge, so leaving rows out is only rough.")
        mean = family.mean(family.marginal(by_row["eta"].values, by_row["eta_sd"].values))
        return LeaveOneOut(by_row["log_density"].values, mean)

    @cached_property
    def draws(self) -> Draws:
        """All draws of the coefficients and the parameters."""
        return Draws.of(self.model, self.record["posterior"])

    @cached_property
    def kept(self) -> Draws:
        """The draws that have a stored field and effects."""
        kept = self.record["posterior"].isel(draw=self.settings.kept)
        return Draws.of(self.model, kept, self.record.get("field"))

    @property
    def replicates(self) -> np.ndarray:
        """A replicate of the outcomes for each kept draw, as (draw, row)."""
        return self.record["posterior_predictive"]["y"].values.reshape(-1, self.design.n_obs)

    @cached_property
    def idata(self) -> xr.DataTree:
        """The kept draws, for ArviZ."""
        return inference_data.kept_tree(self.model, self.priors, self.record)

    @cached_property
    def whole_idata(self) -> xr.DataTree:
        """All draws, without the field, for ArviZ."""
        return inference_data.whole_tree(self.model, self.priors, self.record)

    @cached_property
    def pymc_model(self) -> Any:
        """PyMC is imported only once it is asked for."""
        from qlbayes.bayes.pymc_model import pymc_model_of

        return pymc_model_of(self.model, self.priors.around(self.draws.parameters))

    def coefficient_draws(self, scale: str = "marginal") -> np.ndarray:
        """All draws, as (draw, term)."""
        return self.record["posterior"][SCALES[scale]].values.reshape(-1, len(self.design.terms))

    def log_priors(self) -> dict[str, np.ndarray]:
        """By ``beta[term]`` and by parameter, the log density of its prior in every draw."""
        stored = self.record["log_prior"]
        by_term = stored["beta"].values.reshape(-1, len(self.design.terms)).T
        chosen = zip(self.priors.coefficients, by_term[self.priors.unpenalised])
        logs = {f"beta[{term}]": values for term, values in chosen}
        return logs | {name: stored[name].values.ravel() for name in self.priors.parameters}

    def coefficients(self) -> np.ndarray:
        return self.coefficient_draws().mean(axis=0)

    def answers(self, level: float) -> pd.DataFrame:
        draws = self.coefficient_draws()
        in_tail = np.minimum(np.sum(draws > 0, axis=0), np.sum(draws < 0, axis=0))
        p = 2 * np.maximum(in_tail, 1) / len(draws)  # the draws cannot show less than one of them
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = [draws.mean(axis=0), draws.std(axis=0, ddof=1), p, lower, upper]
        return pd.DataFrame(dict(zip(ANSWER, columns)), pd.Index(self.design.terms, name="term"))

    def linear_combinations(
        self, rows: np.ndarray, adjust: Adjustment, level: float
    ) -> pd.DataFrame:
        return posterior_table(self.coefficient_draws() @ rows.T, adjust, level)

    def plug_in_covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self.coefficient_draws().T))

    def edf(self) -> dict[str, float]:
        beta, edf = self.coefficient_draws("conditional"), {}
        for name, curves, sd in self.model.smooths:
            linear = len(self.design.term_columns[name]) - len(curves)
            edf[name] = linear + posterior_edf(beta[:, curves], self.draws.parameters[sd.name])
        return edf

    def joint_p(self, rows: np.ndarray) -> float:
        return tail_probability(self.coefficient_draws() @ rows.T)

    def sizes(self, level: float) -> pd.DataFrame:
        """Posterior means. The shares are of the components' variance on the link's scale."""
        rows = {}
        for name, variance in self.draws.variances.items():
            sd = np.sqrt(variance)
            lower, upper = np.quantile(sd, [(1 - level) / 2, (1 + level) / 2])
            share = self.draws.typical_variances[name] / self.draws.sd**2
            rows[name] = [sd.mean(), lower, upper, share.mean()]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=SIZES, dtype=float)
        return table.rename_axis("component")

    def term_summary(self, scale: str, level: float) -> pd.DataFrame:
        """`checks.summarise` of each coefficient."""
        by_term = np.moveaxis(self.record["posterior"][SCALES[scale]].values, -1, 0)
        return checks.summarise(dict(zip(self.design.terms, by_term)), level, self.is_approximate)

    def parameter_summary(self, level: float) -> pd.DataFrame:
        """`checks.summarise` of each parameter of the field and the effects."""
        stored = self.record["posterior"]
        by_name = {name: stored[name].values for name in self.draws.parameters}
        return checks.summarise(by_name, level, self.is_approximate)

    def parameter_table(self) -> pd.DataFrame:
        """A summary of everything that is reported."""
        return self._summaries.together()

    @property
    def latent(self) -> Correlation:
        """The requested correlation, with a nugget of 0 if the data cannot show one."""
        if self.model.field is None:
            return with_ranges(self.model.correlation, [1.0, 1.0])  # its range is idle
        return self.model.correlation.replace(nugget=self.model.fixed_nugget)

    def typical_correlation(self) -> Correlation:
        """`latent`, with its parameters at typical posterior values."""
        if self.model.field is None:
            return self.latent
        values = self.draws.values(slice(None))
        ranges = [values[name] for name in self.priors.ranges]
        changes = {name: values[name] for name in ("nugget", "angle") if name in values}
        return with_ranges(self.latent, ranges).replace(**changes)

    def average_response(self, settings: Sequence[Setting], level: float) -> np.ndarray:
        return summarise_curve(self.average_draws(settings), level)

    def average_draws(self, settings: Sequence[Setting]) -> np.ndarray:
        """The population's average response, as (draw, setting)."""
        return posterior.average_draws(self.draws, settings)

    @cached_property
    def predictive_statistics(self) -> dict[str, predictive.Statistic]:
        """The share of zeros, the variance and the dispersion, of the data and the replicates."""
        return predictive.statistics(self.kept, self.replicates)

    def _population_mean_count(self) -> predictive.Statistic | None:
        """The data's mean count, beside draws of the population's for the same rows."""
        if self.model.family.mean_range != (0, np.inf) or not self.has_latent_terms:
            return None
        return predictive.Statistic(
            self.design.y.mean(keepdims=True), self.average_draws([{}])[:, 0]
        )

    def sampler_checks(self) -> list[Check]:
        """Those checks that another run could pass."""
        if self.is_approximate:
            return [checks.approximation_check(self.approximation.attrs)]
        statistics = self.record["sample_stats"]
        return checks.mixing_checks(self._summaries) + checks.trajectory_checks(statistics)

    def checks(self) -> list[Check]:
        return self.sampler_checks() + self._model_checks + self.borrowed_checks

    @property
    def has_latent_terms(self) -> bool:
        return bool(self.kept.latent)

    def predict(
        self, targets: Targets, local: bool, level: float, exceeds: float | None = None
    ) -> Prediction:
        if local and self.has_latent_terms:
            return posterior.local(self.kept, targets, level, exceeds)
        return posterior.population(self.draws, targets, level, exceeds)

    def latent_draws(
        self, count: int, rng: np.random.Generator, new_rows: int = 0
    ) -> Iterator[LatentDraws]:
        return posterior.latent_draws(self.kept, count, rng, new_rows)

    def population_draws(
        self, targets: Targets, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        return posterior.population_draws(self.draws, targets, count, rng)

    def affordable_draws(self, rows: int) -> int:
        return min(super().affordable_draws(rows), len(self.kept))

    def loo(self) -> Any:
        """ArviZ's pointwise PSIS-LOO, without its warning of high Pareto k; or EP's own."""
        import arviz_stats

        if self.is_approximate:
            return self._loo_from_cavities()
        groups = {
            "posterior": self.record["posterior"][["beta"]].isel(draw=self.settings.kept),
            "log_likelihood": self.record["log_likelihood"].astype(float),
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")
            return arviz_stats.loo(xr.DataTree.from_dict(groups), pointwise=True)

    def _loo_from_cavities(self) -> Any:
        from arviz_stats import utils

        by_row = self.approximation["log_density"].rename("elpd_i")
        fitted = self.record["log_likelihood"]["y"].values.reshape(-1, by_row.size).astype(float)
        within_sample = np.sum(special.logsumexp(fitted, axis=0) - np.log(len(fitted)))
        # Early releases have one class for every kind of estimate.
        result = getattr(utils, "ELPDDataLOO", None) or partial(utils.ELPDData, kind="loo")
        return result(
            elpd=float(by_row.sum()),
            se=float(np.sqrt(by_row.size * by_row.var())),
            p=float(within_sample - by_row.sum()),
            n_samples=len(fitted),
            n_data_points=by_row.size,
            scale="log",
            warning=False,
            good_k=None,
            elpd_i=by_row,
        )

    @property
    def conditional_family(self) -> Family:
        return self.model.family.at(self.draws.values(slice(None)))

    def draw_eta(self, rng: np.random.Generator) -> tuple[Family, np.ndarray]:
        kept = self.kept
        draw = int(rng.integers(len(kept)))
        family = kept.family(draw)
        if not self.is_approximate:
            return family, kept.eta(draw)
        # EP's stored draws are Gaussian, and residuals need each row's skewness.
        from qlbayes.bayes.approximate import Search

        with one_thread():
            approximation = Search(self.model, self.priors).run(kept.values(draw))
            terms = {term.name: term.Z for term in self.model.terms}
            return family, draw_eta(self.design, terms, family, approximation, rng)

    def methods(self) -> Iterator[str]:
        sampling = None if self.is_approximate else self.record["sample_stats"]
        solver = self.solver if self.field_error > 0 else None
        return methods.sentences(
            self.model, self.priors, self.settings, solver, self.parameter_table(), sampling
        )

    def stored(self) -> storage.Groups:
        about = {
            "priors": self.priors.to_dict(),
            "settings": asdict(self.settings),
            "solver": self.solver,
            "field_error": self.field_error,
            "borrowed_checks": [asdict(check) for check in self.borrowed_checks],
        }
        groups = {f"idata/{name}": group for name, group in self.record.items()}
        return super().stored() | {"run": xr.Dataset(attrs=about)} | groups

    @classmethod
    def restore(cls, groups: storage.Groups) -> Self:
        """The inverse of `stored`."""
        model, level = restore_call(groups)
        run = groups["run"].attrs
        core = cls(
            model,
            level,
            Priors.from_dict(run["priors"], model),
            Settings(**run["settings"]),
            storage.under("idata", groups),
            run["solver"],
            run["field_error"],
        )
        for check in run.get("borrowed_checks", []):  # files of format 1 have none
            terms = None if check["terms"] is None else tuple(check["terms"])
            core.borrowed_checks.append(Check(**check | {"terms": terms}))
        return core

    @cached_property
    def _summaries(self) -> Summaries:
        return Summaries(
            marginal=self.term_summary("marginal", self.level),
            conditional=self.term_summary("conditional", self.level),
            parameters=self.parameter_summary(self.level),
        )

    @cached_property
    def _model_checks(self) -> list[Check]:
        prior = Draws.of(self.model, self.record["prior"])
        made = checks.informed_checks(self.draws, prior, self.coefficient_draws())
        if self.model.field is not None and self.model.field.range_names:  # a graph is exact
            made.append(checks.field_check(self.model, self.solver, self.field_error))
        made.append(checks.separation_check(self.model))
        if predictive.has_shape(self.design):
            statistics, mean = self.predictive_statistics, self._population_mean_count()
            made.append(checks.family_check(self.model, statistics, mean))
        return made
