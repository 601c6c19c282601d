"""The two estimators, from a model to numbers."""

from dataclasses import replace

import numpy as np

from qlbayes.errors import DataError
from qlbayes.fitting import variogram
from qlbayes.fitting.glm import fit_glm
from qlbayes.linalg import refuse_oversize
from qlbayes.model.model import Model
from qlbayes.model.terms.term import OWN
from qlbayes.ql import solving
from qlbayes.ql.covariance import Variances
from qlbayes.ql.inference import Inference
from qlbayes.ql.large_effects import allow_for_size
from qlbayes.ql.layout import Layout
from qlbayes.ql.maximise import follows_mean, maximise
from qlbayes.ql.parameters import Unknowns
from qlbayes.ql.record import Estimate, describe, mean_square, typical_variances
from qlbayes.ql.reml import H, Point
from qlbayes.ql.search import Solution
from qlbayes.ql.working import Step, scaled_loadings, score, working_columns
from qlbayes.spatial.correlation import ranges_of


def estimate(model: Model, method: str) -> tuple[Estimate, Solution | None]:
    """The estimate, and the end of the likelihood's search if there was one."""
    refuse_oversize(model.design.sites, len(model.design.terms))
    if method == "lin-clayton":
        return _as_published(model), None
    layout = Layout.of(model)
    layout.refuse_oversize()
    _refuse_impossible(model)
    stated_effects = set(layout.codes) <= {model.site_noise.name}
    field_is_known = model.field is None or not model.field.parameters
    if not follows_mean(model) and stated_effects and field_is_known:
        return _with_known_correlation(model, layout), None
    return _restricted(model, layout)


def as_the_paper_has_it(model: Model) -> Model:
    """The paper's recipe has no nugget unless one is given."""
    request = model.correlation
    return model if request.nugget is not None else Model(model.design, request.replace(nugget=0))


def _as_published(model: Model) -> Estimate:
    """The range from the semivariogram, a dispersion of 1, and chi-square tests."""
    design = model.design
    beyond = {
        "random intercepts": bool(design.labels),
        "time=": design.times is not None,
        "an estimated angle": model.correlation.angle is None,
    }
    if asked := [name for name, is_asked in beyond.items() if is_asked]:
        raise DataError(
            f"The paper's method (lin-clayton) fits one field from its semivariogram, so it cannot "
            f'take {" or ".join(asked)}. Use the default, method="reml".'
        )
    model = as_the_paper_has_it(model)
    _refuse_impossible(model)
    start = fit_glm(design).gamma
    field = {}
    if model.field is not None and model.field.parameters:
        fitted = variogram.fit_model(design, variogram.site_sums(design), model.correlation)[0]
        ranges = dict(zip(model.field.range_names, ranges_of(fitted)))
        field = {parameter.name: ranges[parameter.name] for parameter in model.field.parameters}
    layout = Layout.of(model)
    variances = _stated_variances(model, layout, field)
    covariance = solving.exact_covariance(layout, np.ones(design.n_obs), variances)
    root = score(covariance, start)
    inference = Inference.asymptotic(root.gamma, design.basis.back, root.step.covariance)
    return Estimate(
        inference, field, dict(variances.of), None, {}, covariance.solver.name, root.count
    )


def _with_known_correlation(model: Model, layout: Layout) -> Estimate:
    """Only the dispersion is estimated: the residuals' generalised mean square."""
    design = model.design
    unit = _stated_variances(model, layout, {})
    covariance = solving.exact_covariance(layout, np.ones(design.n_obs), unit)
    root = score(covariance, fit_glm(design).gamma)
    outcomes = design.y, design.trials, design.eta(root.gamma)
    step = root.step
    if design.family.count_capped(*outcomes):
        step = Step.at(covariance, working_columns(design, root.gamma, capped=True))
    df = _residual_df(model)
    dispersion = step.squares / df * design.family.dispersion_factor(*outcomes)
    return Estimate(
        inference=Inference.with_dispersion(
            root.gamma, design.basis.back, dispersion * step.covariance, df
        ),
        field={},
        variances={name: dispersion * share for name, share in unit.of.items()},
        peak=None,
        errors={"dispersion": dispersion * np.sqrt(2 / df)},
        solver=covariance.solver.name,
        steps=root.count,
    )


def _restricted(model: Model, layout: Layout) -> tuple[Estimate, Solution]:
    """Variances by restricted likelihood, on a sample if need be; coefficients from every row."""
    design = model.design
    gamma = fit_glm(design).gamma
    part, to_part = solving.sample(layout, solving.likelihood_sample(layout))
    solution = maximise(model, part, to_part @ gamma)
    searched, peak = solution.point, solution.peak
    problem, theta = searched.problem, searched.theta
    gamma = gamma + to_part.T @ (solution.gamma - to_part @ gamma)

    covariance, how = searched.covariance, ""
    if part is not layout or not problem.solver.exact:
        how = f"; correlation estimated by {problem.solver.name}"
        if part is not layout:
            how += f" on {len(part.design.sites):,} of the sites"
        loadings = scaled_loadings(design, design.eta(gamma), peak)
        covariance = solving.exact_covariance(
            layout, loadings, covariance.variances, estimated=True
        )
    # An iterative solver's own error would hide a smaller step.
    root = score(covariance, gamma, 1e-7 if covariance is searched.covariance else 1e-4)

    outcomes = design.y, design.trials, design.eta(root.gamma)
    scale = 1.0 if follows_mean(model) else design.family.dispersion_factor(*outcomes)
    columns = working_columns(design, root.gamma)
    final = Point(replace(problem, layout=layout), theta, covariance, columns, root.step)
    information = searched.information
    squared_loading = mean_square(design, covariance.loadings)
    at_bound = (theta > problem.upper - 0.05)[problem.unknowns.is_range].any()
    errors = _standard_errors(problem.unknowns, theta, information, squared_loading)
    for name in errors:
        errors[name] *= scale if name.startswith(("dispersion", "variance[")) else 1
    df = _residual_df(model)
    if follows_mean(model):
        steepness = covariance.steepness(root.gamma)
        inference = Inference.corrected(root.gamma, final, information, df, steepness**-2)
        inference = allow_for_size(inference, covariance, root.step)
    else:
        inference = Inference.corrected(root.gamma, final, information, df, scale)
    result = Estimate(
        inference=inference,
        field=problem.unknowns.field_values(theta),
        variances={name: scale * value for name, value in covariance.variances.of.items()},
        peak=peak,
        errors=errors,
        solver=covariance.solver.name + how,
        steps=root.count,
        cut_short=bool(solution.cut_short and at_bound),
    )
    return result, solution


def _standard_errors(
    unknowns: Unknowns, theta: np.ndarray, information: np.ndarray, squared_loading: float
) -> dict[str, float]:
    """Of the figures that users see, by the delta method. Those that were stated have none."""

    def figures(theta: np.ndarray) -> dict[str, float]:
        typical = typical_variances(dict(unknowns.at(theta).of), squared_loading)
        return describe(unknowns.field_values(theta), typical)

    here = figures(theta)
    nudged = np.array([list(figures(theta + h).values()) for h in H * np.eye(len(theta))])
    slopes = (nudged - list(here.values())) / H
    # Scaled to a unit diagonal, since an unidentified parameter has almost no information.
    size = np.sqrt(np.maximum(np.diag(information), 1e-100))
    scaled = information / np.outer(size, size) + 1e-10 * np.eye(len(size))
    slopes /= size[:, None]
    errors = np.sqrt(np.abs(np.sum(slopes * np.linalg.solve(scaled, slopes), axis=0)))
    moves = np.abs(nudged - list(here.values())).max(axis=0) > 1e-14
    return {name: float(error) for name, error, free in zip(here, errors, moves) if free}


def _stated_variances(model: Model, layout: Layout, field: dict[str, float]) -> Variances:
    """Each component's share, when the nugget is given."""
    unknowns = Unknowns.of(layout, model.field, model.correlation, {OWN: 0.0})
    (whole,) = unknowns.variances
    return Variances(model.field.kernel(field) if model.field else None, whole.feeds)


def _residual_df(model: Model) -> float:
    return float(model.design.trials.sum() - len(model.design.terms))


def _refuse_impossible(model: Model) -> None:
    request = model.correlation
    if model.design.replicated and (request.nugget == 0 or request.site_share == 1):
        raise DataError(
            "Some sites are repeated, or have several trials. With no nugget of their own, the "
            "outcomes at one site would have to be identical. Give one, as in "
            'correlation=qb.Exponential(nugget=0.5), or let method="reml" estimate it.'
        )
    if model.effects and request.nugget == 0:
        raise DataError(
            "With nugget=0 the field takes all the variance, and leaves none for a random "
            "intercept or for time=. Leave the nugget to be estimated."
        )
