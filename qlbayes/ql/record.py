"""What a QL fit keeps of its estimation."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from qlbayes.linalg.plan import find_plan
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, RESIDUAL, SITE_NOISE, RandomEffect
from qlbayes.ql.covariance import Structure, Variances, WorkingCovariance, residual_variance
from qlbayes.ql.inference import Inference
from qlbayes.ql.reml import H, Point
from qlbayes.ql.score import scaled_loadings
from qlbayes.ql.spatial_share import area_figures


@dataclass(frozen=True)
class Estimate:
    """Saved files hold its fields by name."""

    inference: Inference
    field: dict[str, float]  # the field's parameters that were not stated
    variances: dict[str, float]  # of the Pearson residuals by term, at a loading of 1
    peak: float | None  # the loading that counts as 1; None if the correlation is as stated
    errors: dict[str, float]  # the standard error of each figure of `describe` that has one
    solver: str
    steps: int
    cut_short: bool = False  # in an old saved fit, the range was shortened to find a root
    shapes: dict[str, list] = dataclasses.field(default_factory=dict)  # as in `Variances`
    smooths: dict[str, float] = dataclasses.field(default_factory=dict)  # likewise
    edf: dict[str, float] = dataclasses.field(default_factory=dict)  # of each smooth
    plan: str = "auto"  # the user's solver=
    approximate: bool = False  # whether a solver that had a part in it was
    se: str = "model"  # the user's se=
    # The family's parameters in the plain regression, which scale the Pearson residuals.
    family_values: dict[str, float] = dataclasses.field(default_factory=dict)
    link_loadings: bool = False  # whether the loadings were the working weights, to find a root

    def working_model(self, model: Model) -> Model:
        """With the family whose residuals and loadings these variances belong to."""
        family = model.family.at(self.family_values)
        return model.with_family(family.with_link_loadings(self.link_loadings))

    def gamma_on(self, design: Design) -> np.ndarray:
        """The coefficients on the design's basis; a loaded fit may have been made on another."""
        return np.linalg.solve(design.basis.back, self.inference.back) @ self.inference.gamma

    def loadings(self, design: Design) -> np.ndarray:
        return scaled_loadings(design, design.eta(self.gamma_on(design)), self.peak)

    def parameters(self, model: Model) -> Variances:
        kernel = model.field.kernel(self.field) if model.field else None
        shapes = {name: np.array(factor) for name, factor in self.shapes.items()}
        return Variances(kernel, self.variances, shapes, self.smooths)

    def covariance(self, model: Model) -> WorkingCovariance:
        """The fitted covariance of the Pearson residuals."""
        loadings, plan = self.loadings(model.design), find_plan(self.plan)
        return WorkingCovariance.solved_best(
            Structure.of(model), plan, loadings, self.parameters(model)
        )


def mean_square(design: Design, loadings: np.ndarray) -> float:
    """The squared loading of a typical trial."""
    return float(design.trials @ loadings**2 / design.trials.sum())


def typical_variances(variances: dict[str, float], squared_loading: float) -> dict[str, float]:
    """By component, the variance of a Pearson residual with this squared loading."""
    typical = {name: squared_loading * value for name, value in variances.items()}
    typical[RESIDUAL] = float(residual_variance(variances[RESIDUAL], np.array(squared_loading)))
    return typical


def describe(field: dict[str, float], typical: dict[str, float]) -> dict[str, float]:
    """The figures that users see, from the field's parameters and the typical variances."""
    dispersion = sum(typical.values())
    figures = field | {"nugget": 1 - typical.get(FIELD, 0.0) / dispersion}
    if SITE_NOISE in typical:
        figures["site_share"] = typical[SITE_NOISE] / (typical[SITE_NOISE] + typical[RESIDUAL])
    figures |= {f"share[{name}]": value / dispersion for name, value in typical.items()}
    figures |= {f"variance[{name}]": value for name, value in typical.items()}
    return figures | {"dispersion": dispersion}


def describe_slopes(term: RandomEffect, factor: np.ndarray, variance: float) -> dict[str, float]:
    """The variances and the correlations of a level's coefficients, from `Variances.shapes`."""
    covariance = factor @ factor.T
    figures = {
        f"variance[{name}]": variance * covariance[k, k]
        for k, name in enumerate(term.column_components)
    }
    sds = np.sqrt(np.diag(covariance))
    for name, row, column in zip(term.correlation_names, *np.tril_indices(len(sds), -1)):
        figures[name] = covariance[row, column] / (sds[row] * sds[column] or np.inf)
    return figures


def standard_errors(point: Point, fitted: WorkingCovariance, scale: float) -> dict[str, float]:
    """Of the figures that users see, by the delta method. Those that were stated have none.

    `scale` multiplies every variance.
    """
    parameters, information = point.problem.parameters, point.information
    squared_loading = mean_square(fitted.structure.design, fitted.loadings)

    def figures(theta: np.ndarray) -> dict[str, float]:
        variances = parameters.at(theta)
        typical = typical_variances(dict(variances.of), squared_loading)
        typical = {name: scale * value for name, value in typical.items()}
        described = describe(parameters.field_values(theta), typical)
        described |= area_figures(fitted.structure.design, typical)
        for term, _ in parameters.slopes:
            described |= describe_slopes(term, variances.shapes[term.name], typical[term.name])
        return described

    here = figures(point.theta)
    steps = H * np.eye(len(point.theta))
    changes = np.array([list(figures(point.theta + h).values()) for h in steps]) - [*here.values()]
    # Scaled to a unit diagonal, since an unidentified parameter has almost no information.
    size = np.sqrt(np.maximum(np.diag(information), 1e-100))
    scaled = information / np.outer(size, size) + 1e-10 * np.eye(len(size))
    slopes = changes / H / size[:, None]
    errors = np.sqrt(np.abs(np.sum(slopes * np.linalg.solve(scaled, slopes), axis=0)))
    is_free = np.abs(changes).max(axis=0) > 1e-14
    return {name: float(error) for name, error, free in zip(here, errors, is_free) if free}
