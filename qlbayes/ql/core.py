"""The numbers of a QL fit."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import ThreadpoolController

from qlbayes import storage
from qlbayes.errors import check_choice
from qlbayes.fitting.checks import Check
from qlbayes.fitting.core import Core, Prediction, restore_call
from qlbayes.fitting.effects import Setting, delta_method_curve
from qlbayes.model.description import Model
from qlbayes.model.targets import Targets
from qlbayes.ql import checks
from qlbayes.ql.estimate import Estimate, estimate
from qlbayes.ql.inference import Inference, two_sided
from qlbayes.ql.predict import predict
from qlbayes.spatial import correlation as correlations

METHODS = ("reml", "lin-clayton")
_THREADS = ThreadpoolController()


class QLCore(Core):
    kind = "ql"

    def __init__(self, model: Model, level: float, method: str, estimate: Estimate) -> None:
        super().__init__(model, level)
        self.method = method
        self.estimate = estimate

    @classmethod
    def fit(cls, model: Model, method: str, level: float) -> Self:
        check_choice("method", method, METHODS)
        with _THREADS.limit(limits=1):  # the matrices are too small to gain from threads
            return cls(model, level, method, estimate(model.design, model.correlation, method))

    def refit(self, y: np.ndarray) -> Self:
        """The same fit to other outcomes, in the order of the design's rows."""
        design = replace(self.design, y=np.asarray(y, dtype=float))
        return self.fit(Model(design, self.model.correlation), self.method, self.level)

    @property
    def inference(self) -> Inference:
        return self.estimate.inference

    def coefficients(self) -> np.ndarray:
        return self.inference.beta

    def answers(self, level: float) -> pd.DataFrame:
        rows = np.eye(len(self.design.terms))
        beta, se = self.inference.beta, self.inference.se(rows)
        half = self.inference.half_width(rows, level)
        columns = {"estimate": beta, "se": se, "p": two_sided(beta / se, self.inference.df(rows))}
        columns |= {"lower": beta - half, "upper": beta + half}
        return pd.DataFrame(columns, pd.Index(self.design.terms, name="term"))

    def effective_df(self) -> np.ndarray:
        """By term."""
        return checks.effective_df(self.design, self.estimate)

    def variance_inflation(self) -> np.ndarray:
        """Each coefficient's variance, over what it would be with no field."""
        return checks.variance_inflation(self.design, self.estimate)

    def quick_checks(self) -> list[Check]:
        """Those that are made with every fit."""
        return checks.quick_checks(self.design, self.model.correlation, self.estimate)

    def checks(self) -> list[Check]:
        return [*self.quick_checks(), self._residual_check]

    @cached_property
    def _residual_check(self) -> Check:
        return checks.residual_check(self.design, self.estimate)

    def predict(self, targets: Targets, local: bool, level: float) -> Prediction:
        return Prediction(*predict(self.design, self.estimate, targets, local, level))

    def average_response(self, settings: Sequence[Setting], level: float) -> np.ndarray:
        return delta_method_curve(self.design, settings, self.inference, level)

    def stored(self) -> storage.Groups:
        values = asdict(self.estimate) | {
            "correlation": correlations.to_dict(self.estimate.correlation)
        }
        values |= values.pop("inference")
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        stored = xr.Dataset(
            {name: ([f"{name}_{k}" for k in range(a.ndim)], a) for name, a in arrays.items()},
            attrs={"method": self.method} | {k: v for k, v in values.items() if k not in arrays},
        )
        return super().stored() | {"estimate": stored}

    @classmethod
    def restore(cls, groups: storage.Groups) -> Self:
        stored = groups["estimate"]
        values: dict[str, Any] = {str(name): array.values for name, array in stored.items()}
        values |= stored.attrs
        inference = Inference(**{name: values.pop(name) for name in Inference.__dataclass_fields__})
        method, model = values.pop("method"), correlations.from_dict(values.pop("correlation"))
        return cls(*restore_call(groups), method, Estimate(model, inference=inference, **values))
