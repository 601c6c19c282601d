"""The estimators for a correlation that is stated, or is taken from the semivariogram."""

from dataclasses import replace

import numpy as np

from qlbayes.errors import DataError
from qlbayes.fitting import variogram
from qlbayes.linalg.plan import Plan
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.terms.term import RESIDUAL, SITE_NOISE
from qlbayes.ql.covariance import Structure, Variances, WorkingCovariance
from qlbayes.ql.inference import Inference
from qlbayes.ql.parameters import Parameters
from qlbayes.ql.record import Estimate
from qlbayes.ql.score import Root, Step, follows_mean, solve_score, working_columns
from qlbayes.spatial.correlation import BYM2, ranges_of


def as_the_paper_has_it(model: Model) -> Model:
    """The paper's recipe has no nugget unless one is given."""
    request = model.correlation
    if request.nugget is not None:
        return model
    return replace(model, correlation=request.replace(nugget=0))


def refuse_beyond_the_paper(model: Model) -> None:
    design = model.design
    beyond = {
        "qb.BYM2, which has no distances": isinstance(model.correlation, BYM2),
        "random intercepts or slopes": bool(design.labels),
        "smooths": bool(model.smooths),
        "time=": design.times is not None,
        "an estimated angle": model.correlation.angle is None,
    }
    if asked := [name for name, is_asked in beyond.items() if is_asked]:
        raise DataError(
            f"The paper's method (lin-clayton) fits one field from its semivariogram, so it cannot "
            f'take {" or ".join(asked)}. Use the default, method="reml".'
        )


def as_published(model: Model, plan: Plan, gamma: np.ndarray) -> tuple[Estimate, Root]:
    """Lin and Clayton's: the range from the semivariogram, a dispersion of 1, chi-square tests."""
    design = model.design
    field = {}
    if model.field is not None and model.field.parameters:
        fitted = variogram.fit_model(design, variogram.site_sums(design), model.correlation)[0]
        ranges = dict(zip(model.field.range_names, ranges_of(fitted)))
        field = {parameter.name: ranges[parameter.name] for parameter in model.field.parameters}
    R = _correlation(model, Structure.of(model), plan, field)
    root = solve_score(R, gamma)
    inference = Inference.asymptotic(root.gamma, design.basis.back, root.step.covariance)
    return _record(root, plan, inference, field, dispersion=1.0, errors={}), root


def leaves_only_dispersion(model: Model) -> bool:
    """Whether the user has stated all the rest of the working covariance."""
    has_parameters = set(Structure.of(model).effects) - {SITE_NOISE} or model.smooths
    return not (has_parameters or follows_mean(model) or (model.field and model.field.parameters))


def with_known_correlation(model: Model, plan: Plan, gamma: np.ndarray) -> tuple[Estimate, Root]:
    """The dispersion is the residuals' generalised mean square."""
    design, structure = model.design, Structure.of(model)
    R = _correlation(model, structure, plan, {})
    root = solve_score(R, gamma)
    outcomes = design.y, design.trials, design.eta(root.gamma)
    step = root.step
    if design.family.count_capped(*outcomes):
        step = Step.at(R, working_columns(design, root.gamma, capped=True))
    df = residual_df(design)
    dispersion = step.squares / df * design.family.dispersion_factor(*outcomes)
    if design.family.parameters and not (structure.has_field or structure.effects):
        dispersion = 1.0  # this is the plain regression, whose own parameters have done that work
    else:
        df = dispersion_df(design, root.gamma)
    covariance = dispersion * step.covariance
    inference = Inference.with_dispersion(root.gamma, design.basis.back, covariance, df)
    errors = {"dispersion": dispersion * np.sqrt(2 / df)}
    return _record(root, plan, inference, {}, dispersion, errors), root


def _correlation(
    model: Model, structure: Structure, plan: Plan, field: dict[str, float]
) -> WorkingCovariance:
    """R at a dispersion of 1. The nugget is given, so every loading is 1."""
    (whole,) = Parameters.of(model, structure, {RESIDUAL: 0.0}).variances
    variances = Variances(model.field.kernel(field) if model.field else None, whole.shares)
    return WorkingCovariance.solved_best(structure, plan, np.ones(model.design.n_obs), variances)


def _record(
    root: Root,
    plan: Plan,
    inference: Inference,
    field: dict[str, float],
    dispersion: float,
    errors: dict[str, float],
) -> Estimate:
    R = root.covariance
    return Estimate(
        inference=inference,
        field=field,
        variances={name: dispersion * share for name, share in R.variances.of.items()},
        peak=None,
        errors=errors,
        solver=R.solver.name,
        steps=root.count,
        plan=plan.name,
        approximate=not R.solver.exact,
        family_values=R.structure.design.family.values,
    )


def residual_df(design: Design) -> float:
    return float(design.trials.sum() - np.count_nonzero(~design.penalised))


def dispersion_df(design: Design, gamma: np.ndarray) -> float:
    """Of the estimated dispersion: fewer than the residuals', under heavy tails (Box 1953)."""
    df = residual_df(design)
    if not design.family.heavy_tailed:
        return df
    squares = design.family.pearson_residuals(design.y, design.trials, design.eta(gamma)).mean ** 2
    excess_kurtosis = max(np.mean(squares**2) / np.mean(squares) ** 2 - 3, 0)
    return float(2 / (2 / df + excess_kurtosis / design.n_obs))


def refuse_impossible(model: Model) -> None:
    request = model.correlation
    if model.design.replicated and (request.nugget == 0 or request.site_share == 1):
        raise DataError(
            "Some sites are repeated, or have several trials. With no nugget of their own, the "
            "outcomes at one site would have to be identical. Give one, as in "
            'correlation=qb.Exponential(nugget=0.5), or let method="reml" estimate it.'
        )
    if isinstance(request, BYM2) and request.nugget == 0:
        raise DataError(
            "In QL the nugget includes the outcomes' own variation, and with none, BYM2's "
            "residuals would have to sum to zero. Leave the nugget to be estimated."
        )
    if model.effects and request.nugget == 0:
        raise DataError(
            "With nugget=0 the field takes all the variance, and leaves none for a random "
            "intercept or for time=. Leave the nugget to be estimated."
        )
