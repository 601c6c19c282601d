"""Predictions from a QL fit (docs/models.md, "Prediction")."""

from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.fitting.core import Prediction
from qlbayes.model.model import Model
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import FIELD, OWN
from qlbayes.ql.covariance import Variances, WorkingCovariance
from qlbayes.ql.inference import Inference
from qlbayes.ql.layout import Layout
from qlbayes.ql.record import Estimate
from qlbayes.ql.solving import exact_covariance
from qlbayes.ql.variance_components import Sizes
from qlbayes.ql.working import scaled_loadings, working_columns
from qlbayes.spatial.kriging import Points, krige

HELD_WITHIN = 0.9  # a linear prediction may go this share of the way to the end of its range
NEWTON_STEPS = 30  # for a row's own latent value; each moves it by at most 1
INSIDE = 1e-12  # how near to 0 or 1 the end of an interval is shown


class Local(NamedTuple):
    """The best linear prediction of all components together, at a loading of 1."""

    columns: np.ndarray  # from each working column: the basis, and last the residual
    variance: np.ndarray  # of its error, with the coefficients known


def population(model: Model, inference: Inference, targets: Targets, level: float) -> Prediction:
    """The inverse link of ``x beta + offset`` and of its t interval, with a delta-method SD."""
    family = model.family
    eta = targets.X @ inference.beta + targets.offset
    half = inference.half_width(targets.X, level)
    columns = {
        family.words.mean_column: family.mean(eta),
        "sd": family.slope(eta) * inference.se(targets.X),
        "lower": family.mean(eta - half),
        "upper": family.mean(eta + half),
    }
    return Prediction(
        columns, {"description": "the population average, which ignores the neighbours"}
    )


def local(
    model: Model, estimate: Estimate, sizes: Sizes, targets: Targets, level: float
) -> Prediction:
    """The population average, plus the kriged residual and the effects of known levels."""
    if not model.family.thresholded:
        return _local_count(model, estimate, sizes, targets, level)
    family, design, inference = model.family, model.design, estimate.inference
    eta = targets.X @ inference.beta + targets.offset
    loadings = scaled_loadings(design, eta, estimate.peak)
    working = working_columns(design, estimate.gamma_on(design), capped=estimate.peak is None)
    best = _best_linear(model, estimate.covariance(model), working, targets)
    shift = best.columns[:, -1]

    # Universal kriging: the coefficients' error counts as far as the neighbours do not cancel it.
    weights = family.working_weights(eta)
    cancelled = loadings[:, None] * best.columns[:, :-1] @ np.linalg.inv(design.basis.back)
    from_beta = inference.se(targets.X * weights[:, None] - cancelled)

    mean, spread = family.mean(eta), family.sd(eta)
    linear = mean + spread * loadings * shift
    highest = mean + HELD_WITHIN * (1 - mean)
    held = np.clip(linear, mean * (1 - HELD_WITHIN), highest)
    lower, upper = _latent_interval(
        model, sizes, eta, best, from_beta / np.maximum(weights, 1e-100), level
    )
    columns = {
        family.words.mean_column: held,
        "sd": spread * np.sqrt(loadings**2 * best.variance + from_beta**2),
        "lower": np.minimum(lower, held),
        "upper": np.maximum(upper, held),
    }
    description = "the local value: the population average plus the kriged residual"
    clipped = int(np.count_nonzero(held != linear))
    return Prediction(columns, {"description": description, "clipped": clipped})


def _local_count(
    model: Model, estimate: Estimate, sizes: Sizes, targets: Targets, level: float
) -> Prediction:
    """Counts are too skewed for a linear prediction, so theirs is made on the log scale.

    The components get the latent variances that would give the counts their covariance. Each
    row then stands for a normal value of its latent part, by Laplace's approximation.
    """
    family, design, inference = model.family, model.design, estimate.inference
    fitted = max(sum(sizes.shared.values()), INSIDE)
    sd = sizes.latent_sd(fitted + _doubt(sizes))
    latent = {name: sd**2 * value / fitted for name, value in sizes.shared.items()}
    row_noise = sd**2 - sum(v for name, v in latent.items() if name != sizes.row_noise_name)
    variances = Variances(estimate.parameters(model).kernel, latent | {OWN: 1 + row_noise})

    centre = family.conditional(design.eta(estimate.gamma_on(design)), sd)
    # The mode of each row's latent value, given its own count and a Normal(0, sd) prior.
    mode = np.zeros(design.n_obs)
    for _ in range(NEWTON_STEPS):
        weights = family.working_weights(centre + mode)
        residuals = family.pearson_residuals(design.y, design.trials, centre + mode).mean
        pseudo = weights * mode + residuals  # the latent value, in units of its noise
        newton = sd**2 * weights * pseudo / (1 + (sd * weights) ** 2)
        mode += np.clip(newton - mode, -1, 1)
    # With the weights as loadings, a row's own variance is 1 + weight^2 * row_noise.
    covariance = exact_covariance(Layout.of(model), weights, variances)
    columns = np.column_stack([design.basis.columns * weights[:, None], pseudo])
    best = _best_linear(model, covariance, columns, targets)

    eta = targets.X @ inference.beta + targets.offset
    middle = family.conditional(eta, sd) + best.columns[:, -1]
    cancelled = best.columns[:, :-1] @ np.linalg.inv(design.basis.back)
    variance = best.variance + inference.se(targets.X - cancelled) ** 2
    half = special.ndtri((1 + level) / 2) * np.sqrt(variance)
    mean = family.mean(middle + best.variance / 2)  # of a lognormal
    result = {
        family.words.mean_column: mean,
        "sd": mean * np.sqrt(np.expm1(variance)),
        "lower": family.mean(middle - half),
        "upper": np.maximum(family.mean(middle + half), mean),
    }
    description = "the local value: the population average times the kriged factor"
    return Prediction(result, {"description": description, "clipped": 0})


def _doubt(sizes: Sizes) -> float:
    """The standard error of the components' covariance, up to a quarter of the whole variance."""
    errors = np.nan_to_num([sizes.error(name) for name in sizes.shared])
    return float(min(np.linalg.norm(np.minimum(errors, sizes.dispersion)), sizes.dispersion / 4))


def _best_linear(
    model: Model, covariance: WorkingCovariance, columns: np.ndarray, targets: Targets
) -> Local:
    """Predict the effects, and then krige the field from what they leave of the columns.

    The sum is the joint best linear prediction. Its variance is approximate: it adds up the
    components' errors, each as if the other components were known.
    """
    design, layout, variances = model.design, covariance.layout, covariance.variances.of
    count = design.n_obs
    predicted = np.zeros((len(targets.rows), columns.shape[1]))
    variance = np.zeros(len(targets.rows))
    if model.family.one_trial_shows_noise:
        variance += max(variances[OWN] - 1, 0)  # a count's own variance beyond Poisson's is latent

    effects = [e for e in [model.site_noise, *model.effects] if e.name in layout.codes]
    if design.times is None and model.site_noise in effects:  # a new survey has new noise
        effects.remove(model.site_noise)
        variance += variances[model.site_noise.name]
    rest = columns[:count]
    if effects:
        weighted = covariance.loadings[:, None] * covariance.solve(columns)[:count]
    for effect in effects:
        values, errors = _levels(covariance, effect.name, weighted)
        level = effect.find(targets)
        predicted += np.where(level[:, None] >= 0, values[level], 0)
        variance += np.where(level >= 0, errors[level], variances[effect.name])
        if effect.name not in layout.at_node:  # those stay in the noise that kriging allows for
            rest = rest - covariance.loadings[:, None] * values[effect.codes]

    if (kernel := covariance.variances.kernel) is not None:
        points = Points(targets.xy, targets.group, targets.steps)
        means = covariance.node_means(rest)
        field = krige(design.visits, kernel, variances[FIELD], covariance.node_noise, means, points)
        predicted += field.mean
        variance += field.variance
    return Local(predicted, variance)


def _levels(
    covariance: WorkingCovariance, name: str, weighted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An effect's best linear predictions ``v Z' W inv(V) r``, and about their error variances."""
    layout, size = covariance.layout, covariance.variances.of[name]
    codes = layout.codes[name]
    values = size * np.column_stack([np.bincount(codes, column) for column in weighted.T])
    precision = np.bincount(codes, layout.design.trials * covariance.loadings**2 / covariance.own)
    return values, size / (1 + size * precision)


def _latent_interval(
    model: Model, sizes: Sizes, eta: np.ndarray, best: Local, eta_error: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """An interval for the latent components on the link's scale, taken through the inverse link.

    The components are scaled to the latent SD that would give the outcomes their covariance.
    Their own size is uncertain too, so it is taken a standard error higher.
    """
    family = model.family
    fitted = sum(sizes.shared.values())
    total = max(fitted + _doubt(sizes), INSIDE)
    sd = sizes.latent_sd(total)
    per_unit = sd * np.sqrt(sizes.squared_loading / total)  # of the link, for one of `best`

    centre = family.conditional(eta, sd)
    # The slope of the conditional linear predictor in the marginal one, over a unit step.
    stretch = family.conditional(eta + 0.5, sd) - family.conditional(eta - 0.5, sd)
    unexplained = best.variance * sizes.squared_loading / fitted if fitted > INSIDE else 1.0
    error = np.sqrt(sd**2 * unexplained + (stretch * eta_error) ** 2)
    middle = centre + per_unit * best.columns[:, -1]
    half = special.ndtri((1 + level) / 2) * error
    lower = np.clip(family.mean(middle - half), INSIDE, 1 - INSIDE)
    upper = np.clip(family.mean(middle + half), INSIDE, 1 - INSIDE)
    return lower, upper
