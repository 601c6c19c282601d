"""The one table of estimators, for studies, cross-validation and sensitivity analyses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.bayes import fit as bayesian
from qlbayes.bayes.settings import Settings
from qlbayes.errors import check_choice
from qlbayes.fitting.fit import Fit
from qlbayes.fitting.glm import fit_glm, glm_table
from qlbayes.fitting.prediction import find_targets
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.ql.core import QLCore
from qlbayes.ql.result import QLFit
from qlbayes.spatial.correlation import Correlation

SHORT_RUN = {"draws": 500, "tune": 300, "chains": 2, "target_accept": 0.9}  # as there are many
FEW_FIELD_DRAWS = 10  # where only the coefficients are wanted


@dataclass(frozen=True)
class Request:
    """What a fit needs beside its design. Priors, settings and cores are for Bayes alone."""

    correlation: Correlation
    level: float
    priors: Mapping[str, Any] | None = None
    settings: Settings | None = None
    cores: int | None = 1  # since the fits themselves run side by side
    checked: bool = True  # whether the checks will be read
    se: str = "model"  # for QL
    solver: str = "auto"  # of QL


def sampler_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's ``bayes=``, checked and completed."""
    defaults = {**SHORT_RUN, "priors": None}
    for name in given or {}:
        check_choice("option for Bayes", name, defaults)
    options = {**defaults, **(given or {})}
    sampler_settings(options, seed=0)  # refuses bad values now
    return options


def sampler_settings(
    options: Mapping[str, Any], seed: int, field_draws: int = FEW_FIELD_DRAWS
) -> Settings:
    """The settings of one Bayesian fit, from `sampler_options`."""
    run = {name: options[name] for name in SHORT_RUN}
    return Settings(**run, seed=seed, field_draws=field_draws)


@dataclass(frozen=True)
class PlainRegression:
    """The family's plain GLM. It ignores every component, and has no checks."""

    design: Design

    def answers(self, level: float) -> pd.DataFrame:
        """By term, the columns `ANSWER`."""
        return glm_table(self.design, level)

    def passed(self) -> bool | None:
        """Whether every check passed; None if there are none."""
        return None

    def mean(self, data: xr.Dataset, kind: Any) -> np.ndarray:
        """The predicted mean at each of some rows, for a kind of prediction."""
        beta = self.design.basis.back @ fit_glm(self.design).gamma
        targets = find_targets(self.design, data, None, local=False)
        return self.design.family.mean(targets.X @ beta + targets.offset)


@dataclass(frozen=True)
class SpatialFit:
    """Either of our fits, with the methods of `PlainRegression`."""

    fit: Fit

    def answers(self, level: float) -> pd.DataFrame:
        return self.fit.core.answers(level)

    def passed(self) -> bool:
        return self.fit.core.passed()

    def mean(self, data: xr.Dataset, kind: Any) -> np.ndarray:
        name = self.fit.core.design.family.words.mean_column
        return self.fit.predict(data, kind=kind)[name].values


Estimated = PlainRegression | SpatialFit


def _plain(design: Design, request: Request) -> Estimated:
    return PlainRegression(design)


def _by_ql(method: str, design: Design, request: Request) -> Estimated:
    model = Model(design, request.correlation)
    choices = {"checked": request.checked, "se": request.se, "solver": request.solver}
    core = QLCore.fit(model, method, request.level, **choices)  # type: ignore[arg-type]
    return SpatialFit(QLFit(core))


def _by_bayes(method: str, design: Design, request: Request) -> Estimated:
    if request.settings is None:
        raise ValueError("A Bayesian fit needs the sampler's settings.")
    fit = bayesian.fit_design(
        design,
        request.correlation,
        request.priors,
        replace(request.settings, method=method),
        request.level,
        cores=request.cores,
    )
    return SpatialFit(fit)


ESTIMATORS: dict[str, Callable[[Design, Request], Estimated]] = {
    "glm": _plain,
    "logistic": _plain,  # its name under the logit link
    "lin-clayton": partial(_by_ql, "lin-clayton"),
    "ql": partial(_by_ql, "reml"),
    "bayes": partial(_by_bayes, "nuts"),
    "bayes-ep": partial(_by_bayes, "ep"),
    "bayes-pymc": partial(_by_bayes, "pymc"),
}
BAYESIAN = {"nuts": "bayes", "ep": "bayes-ep", "pymc": "bayes-pymc"}  # by `fit_bayes`'s method


def suited(defaults: Sequence[str], *, logit: bool, one_field: bool = True) -> list[str]:
    """The default estimators, as they apply to a model.

    The baseline is "logistic" only under the `logit` link, and the paper's method can fit
    nothing beyond `one_field`.
    """
    names = [name for name in defaults if one_field or name != "lin-clayton"]
    return ["glm" if name == "logistic" and not logit else name for name in names]
