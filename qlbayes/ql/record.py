"""What a QL fit keeps of its estimation."""

from dataclasses import dataclass

import numpy as np

from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, OWN, SITE_NOISE
from qlbayes.ql.covariance import Variances, WorkingCovariance, own_variance
from qlbayes.ql.inference import Inference
from qlbayes.ql.layout import Layout
from qlbayes.ql.solving import exact_covariance
from qlbayes.ql.working import scaled_loadings


@dataclass(frozen=True)
class Estimate:
    inference: Inference
    field: dict[str, float]  # the field's parameters that were not stated
    variances: dict[str, float]  # of the Pearson residuals by component, at a loading of 1
    peak: float | None  # the loading that counts as 1; None if the correlation is as stated
    errors: dict[str, float]  # the standard error of each figure of `describe` that has one
    solver: str
    steps: int
    cut_short: bool = False  # the range ended at a bound that was lowered to find a root

    def gamma_on(self, design: Design) -> np.ndarray:
        """The coefficients on the design's basis; a loaded fit may have been made on another."""
        return np.linalg.solve(design.basis.back, self.inference.back) @ self.inference.gamma

    def loadings(self, design: Design) -> np.ndarray:
        return scaled_loadings(design, design.eta(self.gamma_on(design)), self.peak)

    def parameters(self, model: Model) -> Variances:
        return Variances(model.field.kernel(self.field) if model.field else None, self.variances)

    def covariance(self, model: Model) -> WorkingCovariance:
        """The fitted covariance of the Pearson residuals."""
        return exact_covariance(
            Layout.of(model), self.loadings(model.design), self.parameters(model)
        )


def mean_square(design: Design, loadings: np.ndarray) -> float:
    """The squared loading of a typical trial."""
    return float(design.trials @ loadings**2 / design.trials.sum())


def typical_variances(variances: dict[str, float], squared_loading: float) -> dict[str, float]:
    """By component, the variance of a Pearson residual with this squared loading."""
    typical = {name: squared_loading * value for name, value in variances.items()}
    typical[OWN] = float(own_variance(variances[OWN], np.array(squared_loading)))
    return typical


def describe(field: dict[str, float], typical: dict[str, float]) -> dict[str, float]:
    """The figures that users see, from the field's parameters and the typical variances."""
    dispersion = sum(typical.values())
    figures = field | {"nugget": 1 - typical.get(FIELD, 0.0) / dispersion}
    if SITE_NOISE in typical:
        figures["site_share"] = typical[SITE_NOISE] / (typical[SITE_NOISE] + typical[OWN])
    figures |= {f"share[{name}]": value / dispersion for name, value in typical.items()}
    figures |= {f"variance[{name}]": value for name, value in typical.items()}
    return figures | {"dispersion": dispersion}
