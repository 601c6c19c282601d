"""The numbers of a QL fit."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from qlbayes import storage
from qlbayes.ep import LeaveOneOut
from qlbayes.ep.skewed_draw import draw_eta
from qlbayes.errors import check_choice
from qlbayes.fitting.checks import OF_MODEL, Check
from qlbayes.fitting.core import Core, Prediction, restore_call
from qlbayes.fitting.effects import Setting, delta_method_curve
from qlbayes.fitting.latent import LatentDraws
from qlbayes.fitting.multiplicity import Adjustment, t_table
from qlbayes.linalg.plan import Plan, find_plan
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.model import Model
from qlbayes.model.targets import Targets
from qlbayes.ql import family_parameters, methods, predict, stored
from qlbayes.ql.algorithm import estimate
from qlbayes.ql.checks import run as checks
from qlbayes.ql.checks.offset import naming_a_wrong_offset
from qlbayes.ql.checks.remedies import Call
from qlbayes.ql.checks.residuals import residual_check
from qlbayes.ql.inference import Inference, two_sided
from qlbayes.ql.latent_posterior import LatentPosterior
from qlbayes.ql.matching import matching_posterior
from qlbayes.ql.record import Estimate
from qlbayes.ql.robust import made_robust
from qlbayes.ql.stated import as_the_paper_has_it
from qlbayes.ql.variance_components import VarianceComponents
from qlbayes.ql.working_fit import WorkingFit
from qlbayes.running import one_thread
from qlbayes.spatial.correlation import Correlation
from qlbayes.spatial.kernel import Kernel

METHODS = ("reml", "lin-clayton")
STANDARD_ERRORS = ("model", "robust")


class QLCore(Core):
    kind = "ql"
    kind_of_se = "quasi-likelihood"

    def __init__(
        self, model: Model, level: float, method: str, estimate: Estimate, searched: list[Check]
    ) -> None:
        """`searched` are the checks that needed the search, or the user's unused columns."""
        super().__init__(model, level)
        self.method = method
        self.estimate = estimate
        self._searched = searched
        # The model whose covariance was fitted; `model` stays as it was asked for.
        self.fitted_model = as_the_paper_has_it(model) if method == "lin-clayton" else model

    @classmethod
    def fit(
        cls,
        model: Model,
        method: str,
        level: float,
        *,
        unused: pd.DataFrame | None = None,
        checked: bool = True,
        solver: str | Plan = "auto",
        se: str = "model",
    ) -> Self:
        """`unused` has columns that may be labels. Unless `checked`, those checks wait."""
        check_choice("method", method, METHODS)
        check_choice("kind of standard error", se, STANDARD_ERRORS)
        plan = find_plan(solver)
        with one_thread():  # the matrices are too small to gain from threads
            with naming_a_wrong_offset(Call.of(model, plan, se)) if checked else nullcontext():
                fitted = estimate(model, method, plan)
            result, root = replace(fitted.estimate, se=se), fitted.root
            model = result.working_model(model)
            unused = pd.DataFrame() if unused is None else unused
            searched = checks.searched_checks(model, result, fitted, unused) if checked else []
            if se == "robust":
                working = WorkingFit.scaled_to(result, root.covariance, root.step, root.gamma)
                result = replace(result, inference=made_robust(result.inference, working))
        return cls(model, level, method, result, searched)

    def refit(self, y: np.ndarray) -> Self:
        """The same fit to other outcomes, in the order of the design's rows."""
        return self.refit_to(replace(self.design, y=np.asarray(y, dtype=float)))

    def refit_to(self, design: Design) -> Self:
        model = replace(self.model, design=design)
        plan, se = self.estimate.plan, self.estimate.se
        return self.fit(model, self.method, self.level, checked=False, solver=plan, se=se)

    @property
    def inference(self) -> Inference:
        return self.estimate.inference

    @cached_property
    def components(self) -> VarianceComponents:
        return VarianceComponents(self.fitted_model, self.estimate)

    @cached_property
    def conditional_family(self) -> Family:
        """With its own parameters as they are given the latent terms."""
        return family_parameters.conditional_family(self.fitted_model, self.components)

    @property
    def correlation(self) -> Correlation:
        """That of the outcomes, for typical rows."""
        return self.components.correlation

    @property
    def kernel(self) -> Kernel | None:
        return self.estimate.parameters(self.model).kernel

    def shared(self) -> dict[str, float]:
        """By latent component, the covariance that it gives two typical Pearson residuals."""
        return dict(self.components.shared)

    def variance(self) -> float:
        """Of a typical Pearson residual: the dispersion."""
        return self.components.dispersion

    def sizes(self, level: float) -> pd.DataFrame:
        return self.components.table(level)

    def coefficients(self) -> np.ndarray:
        return self.inference.beta

    def answers(self, level: float) -> pd.DataFrame:
        rows = np.eye(len(self.design.terms))
        beta = self.inference.beta
        se = self.inference.se(rows)
        half = self.inference.half_width(rows, level)
        columns = {"estimate": beta, "se": se, "p": two_sided(beta / se, self.inference.df(rows))}
        columns |= {"lower": beta - half, "upper": beta + half}
        return pd.DataFrame(columns, pd.Index(self.design.terms, name="term"))

    def linear_combinations(
        self, rows: np.ndarray, adjust: Adjustment, level: float
    ) -> pd.DataFrame:
        inference = self.inference
        root = rows @ inference.back @ np.linalg.cholesky(inference.covariance)
        return t_table(rows @ inference.beta, root, inference.df(rows), adjust, level)

    def plug_in_covariance(self) -> np.ndarray:
        return self.inference.back @ self.inference.plug_in @ self.inference.back.T

    def edf(self) -> dict[str, float]:
        return self.estimate.edf

    def joint_p(self, rows: np.ndarray) -> float:
        return self.inference.test(rows, np.zeros(len(rows))).p

    def average_response(self, settings: Sequence[Setting], level: float) -> np.ndarray:
        return delta_method_curve(self.design, settings, self.inference, level)

    def effective_df(self) -> np.ndarray:
        """By term."""
        return checks.effective_df(self.fitted_model, self.estimate)

    def variance_inflation(self) -> np.ndarray:
        """Each coefficient's variance, over what it would be if the field were noise."""
        return checks.variance_inflation(self.fitted_model, self.estimate)

    def quick_checks(self) -> list[Check]:
        """Those that are made with every fit."""
        return list(self._quick_checks)

    def checks(self) -> list[Check]:
        of_model = [check for check in self._quick_checks if check.name in OF_MODEL]
        others = [check for check in self._quick_checks if check.name not in OF_MODEL]
        return [*others, self._residual_check, *of_model]

    @cached_property
    def _quick_checks(self) -> list[Check]:
        if not self._searched:
            self._searched = checks.searched_checks(self.model, self.estimate, None, pd.DataFrame())
        of_range, *of_model = self._searched
        made = [checks.convergence_check(self.fitted_model, self.estimate), of_range]
        made.append(checks.df_check(self.model, self.effective_df()))
        if self.design.terms != ["Intercept"]:
            made.append(checks.confounding_check(self.model, self.variance_inflation()))
        return made + of_model

    @cached_property
    def _residual_check(self) -> Check:
        return residual_check(self.fitted_model, self.estimate)

    @property
    def has_latent_terms(self) -> bool:
        return self.model.field is not None or bool(self.model.effects)

    @cached_property
    def latent_posterior(self) -> LatentPosterior:
        """Of the terms that would give the outcomes their fitted covariance."""
        with one_thread():
            return matching_posterior(
                self.fitted_model, self.estimate, self.components, self.conditional_family
            )

    def predict(
        self, targets: Targets, local: bool, level: float, exceeds: float | None = None
    ) -> Prediction:
        if local and self.has_latent_terms:
            return predict.local(self.latent_posterior, targets, level, exceeds)
        return predict.population(self.model.family, self.inference, targets, level, exceeds)

    def latent_draws(
        self, count: int, rng: np.random.Generator, new_rows: int = 0
    ) -> Iterator[LatentDraws]:
        return self.latent_posterior.draws(count, rng)

    def population_draws(
        self, targets: Targets, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        return predict.population_draws(self.model.family, self.inference, targets, count, rng)

    def draw_eta(self, rng: np.random.Generator) -> tuple[Family, np.ndarray]:
        posterior = self.latent_posterior
        terms = {term.name: term.Z for term in posterior.priors}
        family = posterior.family
        return family, draw_eta(self.design, terms, family, posterior.approximation, rng)

    def leave_one_out(self) -> LeaveOneOut:
        family, approximation = self.latent_posterior.family, self.latent_posterior.approximation
        eta = family.marginal(approximation.cavity.mean, np.sqrt(approximation.cavity.variance))
        # The variance parameters saw every row. As in AIC, each has flattered the total by 1.
        optimism = len(self.fitted_model.hyperparameters) / self.design.n_obs
        return LeaveOneOut(approximation.log_predictive - optimism, family.mean(eta))

    def methods(self) -> Iterator[str]:
        return methods.sentences(self.fitted_model, self.estimate, self.method)

    def stored(self) -> storage.Groups:
        self.quick_checks()
        return super().stored() | {
            "estimate": stored.pack(self.estimate, self.method, self._searched)
        }

    @classmethod
    def restore(cls, groups: storage.Groups) -> Self:
        model, level = restore_call(groups)
        result, method, searched = stored.unpack(groups["estimate"], model)
        return cls(result.working_model(model), level, method, result, searched)
