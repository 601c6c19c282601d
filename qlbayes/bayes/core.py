"""The numbers of a Bayesian fit."""

from dataclasses import asdict
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.bayes import checks, posterior
from qlbayes.bayes.priors import Priors, latent_model
from qlbayes.bayes.settings import Settings
from qlbayes.fitting.checks import Check
from qlbayes.fitting.core import ANSWER, Core, Prediction, restore_call
from qlbayes.fitting.glm import SeparationError, fit_glm
from qlbayes.model.description import Model
from qlbayes.model.targets import Targets

SCALES = {"marginal": "beta_marginal", "conditional": "beta"}


class BayesCore(Core):
    kind = "bayes"

    def __init__(
        self,
        model: Model,
        level: float,
        priors: Priors,
        settings: Settings,
        idata: xr.DataTree,
        solver: str,
        field_error: float,
    ) -> None:
        super().__init__(model, level)
        self.priors = priors
        self.settings = settings
        self.idata = idata
        self.solver = solver
        self.field_error = field_error
        self.latent = latent_model(model.design, model.correlation)

    @cached_property
    def pymc_model(self) -> Any:
        from qlbayes.bayes.model import build_model

        return build_model(self.design, self.latent, self.priors).model

    @cached_property
    def draws(self) -> posterior.Draws:
        """Those that have a stored field."""
        kept = self.idata["posterior"].to_dataset().isel(draw=self.settings.kept)
        field = self.idata["field"]["field"] if "field" in self.idata.children else None
        return posterior.Draws.of(kept, self.latent, self.priors.ranges, field)

    def coefficient_draws(self, scale: str = "marginal") -> np.ndarray:
        """All draws, as (draw, term)."""
        values = self.idata["posterior"].dataset[SCALES[scale]].values
        return values.reshape(-1, len(self.design.terms))

    def coefficients(self) -> np.ndarray:
        return self.coefficient_draws().mean(axis=0)

    def answers(self, level: float) -> pd.DataFrame:
        draws = self.coefficient_draws()
        p = 2 * np.minimum(np.mean(draws > 0, axis=0), np.mean(draws < 0, axis=0))
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = [draws.mean(axis=0), draws.std(axis=0, ddof=1), p, lower, upper]
        return pd.DataFrame(dict(zip(ANSWER, columns)), pd.Index(self.design.terms, name="term"))

    def parameter_table(self) -> pd.DataFrame:
        """A summary of everything that is reported."""
        stored, draws = self.idata["posterior"].dataset, {}
        for name, suffix in [("beta_marginal", ""), ("beta", " (conditional)")]:
            for k, term in enumerate(self.design.terms):
                draws[term + suffix] = stored[name].values[..., k]
        field = {name: stored[name].values for name in self.priors.field}
        return pd.concat([checks.summarise(part, self.level) for part in (draws, field)])

    def checks(self) -> list[Check]:
        statistics = self.idata["sample_stats"].to_dataset()
        found = checks.sampler_checks(self.parameter_table(), statistics)
        found += checks.informed_checks(self.idata, self.priors)
        if self.latent.nugget != 1:
            found.append(checks.field_check(self.solver, self.field_error))
        try:
            fit_glm(self.design)
        except SeparationError as error:
            text = (
                f"{' and '.join(error.terms)} predicts the outcome perfectly in part of the data."
            )
            cure = "Only the prior bounds its size. Report its direction, or merge rare levels."
            return [*found, Check("separation", False, text, cure)]
        return [*found, Check("separation", True, "No term predicts the outcome perfectly.")]

    def predict(self, targets: Targets, local: bool, level: float) -> Prediction:
        return Prediction(*posterior.predict(self.design, self.draws, targets, local, level))

    def stored(self) -> storage.Groups:
        about = {"priors": self.priors.to_dict(), "settings": asdict(self.settings)}
        about_field = {"solver": self.solver, "field_error": self.field_error}
        groups = {f"idata/{name}": node.to_dataset() for name, node in self.idata.children.items()}
        return super().stored() | {"run": xr.Dataset(attrs=about | about_field)} | groups

    @classmethod
    def restore(cls, groups: storage.Groups) -> Self:
        run, idata = groups["run"].attrs, xr.DataTree.from_dict(storage.under("idata", groups))
        priors, settings = Priors.from_dict(run["priors"]), Settings(**run["settings"])
        return cls(
            *restore_call(groups), priors, settings, idata, run["solver"], run["field_error"]
        )
