"""Whether a QL fit's estimates and intervals can be trusted."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qlbayes.fitting.checks import Check
from qlbayes.linalg.limits import MAX_CROSSED
from qlbayes.linalg.plan import Plan, find_plan
from qlbayes.linalg.priors import TermDesign
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, RESIDUAL
from qlbayes.ql.algorithm import Fitted
from qlbayes.ql.checks.dependence import dependence_check
from qlbayes.ql.checks.linearity import linearity_check
from qlbayes.ql.checks.offset import offset_check
from qlbayes.ql.checks.ranges import range_check
from qlbayes.ql.checks.remedies import Answers, Call
from qlbayes.ql.checks.scale import scale_check
from qlbayes.ql.checks.variance import variance_check
from qlbayes.ql.covariance import Structure, WorkingCovariance
from qlbayes.ql.record import Estimate
from qlbayes.ql.score import Step, solve_score, working_columns
from qlbayes.ql.stated import as_the_paper_has_it, residual_df
from qlbayes.ql.working_fit import WorkingFit

LEAST_DF = 4  # below it the critical value climbs steeply, and the df are themselves estimates
MOST_TOTAL_RATIO = 1.5  # of the fitted total to the observed, or the reverse, without a remark
MOST_INFLATION = 5  # then the correlation model, not the data, gives four fifths of the variance


def searched_checks(
    model: Model, estimate: Estimate, fitted: Fitted | None, unused: pd.DataFrame
) -> list[Check]:
    """Those that need the factors of the fit, or the user's unused columns, and so are stored.

    `estimate` has the model's own SEs. A loaded fit has no `fitted`.
    """
    solution = fitted and fitted.solution
    if solution is not None:  # on a large map this is a sample, under a quick solver
        point = solution.point
        fit = WorkingFit.scaled_to(estimate, point.covariance, point.step, solution.gamma)
    else:
        gamma = estimate.gamma_on(model.design)
        as_fitted = as_the_paper_has_it(model) if np.isinf(estimate.inference.most_df) else model
        root = fitted.root if fitted else solve_score(estimate.covariance(as_fitted), gamma)
        fit = WorkingFit.scaled_to(estimate, root.covariance, root.step, root.gamma)
    answers = Answers(model.design, estimate.inference)
    call = Call.of(model, find_plan(estimate.plan), estimate.se)
    # One fault can show in several checks, so they run from likely causes to likely symptoms.
    of_model = [
        offset_check(fit, answers, call),
        dependence_check(model, fit, answers, call, solution.point if solution else None, unused),
        scale_check(fit, answers, call),
        linearity_check(fit, answers, call),
        variance_check(fit, call),
    ]
    failed = [check for check in of_model if not check.passed]
    for k, check in enumerate(of_model):
        if check in failed[1:]:
            first = f"See to {failed[0].name} first, as the two may have one cause."
            of_model[k] = replace(check, remedy=f"{first} {check.remedy}")
    return [range_check(model, estimate, solution), *of_model]


def convergence_check(model: Model, estimate: Estimate) -> Check:
    """Whether the root that was found has about the data's level."""
    design = model.design
    figure = f"The quasi-score iteration converged in {estimate.steps} steps."
    if design.family.is_linear or not (model.field or model.effects):
        return Check("convergence", True, figure)
    fitted = design.trials @ design.family.mean(design.eta(estimate.gamma_on(design)))
    ratio = fitted / design.y.sum()
    if 1 / MOST_TOTAL_RATIO < ratio < MOST_TOTAL_RATIO:
        return Check("convergence", True, figure)
    gap = f"The fitted population means add to {ratio:.2g} times the observed total."
    if estimate.peak is None:
        remedy = (
            "A stated nugget gives all rows one correlation, which does not suit such unequal "
            'means. Leave the nugget to be estimated by method="reml".'
        )
        return Check("convergence", False, f"{figure} {gap}", remedy)
    note = (
        f"{gap} They average over all maps that could have been, and weigh each patch or level "
        f'alike. For this map use predict(), total() or effects(kind="local").'
    )
    return Check("convergence", True, figure, note=note)


def df_check(model: Model, df: np.ndarray) -> Check:
    by_term = {
        term: value for term, value in zip(model.design.terms, df) if term in model.design.slopes
    }
    fewest = min(by_term, key=by_term.__getitem__)
    return Check(
        "effective_df",
        bool(by_term[fewest] >= LEAST_DF),
        f"The fewest effective degrees of freedom are {by_term[fewest]:.1f}, for {fewest} "
        f"(at least {LEAST_DF} wanted).",
        "The data hold few independent patches, levels or times, so the test is rough. Survey "
        "more of them, or see whether the answer holds up in qb.sensitivity.",
        terms=tuple(term for term, value in by_term.items() if value < LEAST_DF),
    )


def confounding_check(model: Model, inflation: np.ndarray) -> Check:
    by_term = {t: value for t, value in zip(model.design.terms, inflation) if t != "Intercept"}
    most = max(by_term, key=by_term.__getitem__)
    return Check(
        "spatial_confounding",
        bool(by_term[most] <= MOST_INFLATION),
        f"Spatial correlation multiplies the variance of {most} by {by_term[most]:.1f} "
        f"(at most {MOST_INFLATION} wanted). This measures only the loss of precision; "
        f"scale_dependence looks for bias from a hidden cause.",
        "The covariate varies as smoothly as the residuals, so the answer leans on the correlation "
        f"model. Report it beside plain {model.family.words.glm} regression, and run "
        "qb.sensitivity.",
        terms=tuple(term for term, value in by_term.items() if value > MOST_INFLATION),
    )


def effective_df(model: Model, estimate: Estimate) -> np.ndarray:
    """Satterthwaite's df where REML gives them; else the effective sample size less the terms."""
    design, inference = model.design, estimate.inference
    if len(inference.spread) > 1:
        of_patches = replace(inference, most_df=residual_df(design))  # heavy tails are no fault
        return of_patches.df(np.eye(len(design.terms)))
    size = total = design.trials.sum()
    if design.intercept is not None:  # the independent trials that fix the mean of eta as well
        weights = design.family.working_weights(design.eta(estimate.gamma_on(design)))
        variance = inference.se(design.trials @ design.X / total) ** 2
        information = design.trials @ weights**2 / sum(estimate.variances.values())
        size = min(total, total / (variance * information))
    return np.full(len(design.terms), max(size - len(design.terms), 0))


def variance_inflation(model: Model, estimate: Estimate) -> np.ndarray:
    """Each coefficient's variance, over what it would be if the field were noise of each site."""
    design, structure = model.design, Structure.of(model)
    if model.field is None:
        return np.ones(len(design.terms))
    effects, variances = dict(structure.effects), dict(estimate.variances)
    if len(design.sites) == design.trials.sum():
        variances[RESIDUAL] += variances[FIELD]
    elif same := [*structure.at_site, *structure.at_node * (design.times is None)]:
        variances[same[0]] += variances[FIELD]
    else:
        effects[FIELD] = TermDesign.of_levels(design.site)
    apart = replace(structure, has_field=False, effects=effects)
    while apart.rank > MAX_CROSSED and apart.at_node:  # the visits' noise is left out: it errs high
        apart = replace(apart, effects={k: effects[k] for k in apart.low_rank})
    as_fitted = replace(estimate.parameters(model), kernel=None, of=variances)
    solver = Plan().without_field(apart)
    covariance = WorkingCovariance(apart, solver, estimate.loadings(design), as_fitted)
    gamma = estimate.gamma_on(design)
    back = design.basis.back
    as_noise = back @ Step.at(covariance, working_columns(design, gamma)).covariance @ back.T
    if estimate.peak is not None:  # as the reported variance is
        as_noise /= covariance.steepness(gamma) ** 2
    return estimate.inference.null_se(np.eye(len(back))) ** 2 / np.diag(as_noise)
