"""BYM2's spatial share in a QL fit: the field's part of the variance between areas.

QL's nugget is not its complement, since that also holds the outcomes' own chance variation.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from qlbayes.model.design import Design
from qlbayes.model.terms.term import FIELD, RESIDUAL, SITE_NOISE
from qlbayes.ql.inference import LOG_VARIANCE_PRECISION, Inference
from qlbayes.ql.reml import Point

SHARES = np.linspace(0, 1, 1001)  # that are tested, for the interval
ERRORS_SPANNED = 3  # standard errors of the share, on each side, over which it is averaged
SHARES_AVERAGED = 6  # so they lie one standard error apart at most; each costs a factor of R


def area_figures(design: Design, typical: dict[str, float]) -> dict[str, float]:
    """The variance of an area's independent part, and that plus the field's, if it shows."""
    if design.sites.graph is None or FIELD not in typical:
        return {}
    if SITE_NOISE in typical:
        noise = typical[SITE_NOISE]
    elif design.family.one_trial_shows_noise and len(design.sites) == design.n_obs:
        noise = (
            typical[RESIDUAL] - 1
        )  # what a count has beyond its mean; by chance it may be negative
    else:
        return {}
    return {"variance[area noise]": noise, "variance[area]": noise + typical[FIELD]}


def spatial_share(figures: dict[str, float], errors: dict[str, float], level: float) -> list[float]:
    """The estimate, its standard error, and the ends of Fieller's (1954) interval.

    That holds each share s at which ``(1 - s) field - s noise`` does not differ from 0. It is
    the whole of 0 to 1 if the areas hardly differ.
    """
    names = [f"variance[{name}]" for name in (FIELD, "area noise", "area")]
    field, noise = figures[names[0]], max(figures[names[1]], 0)
    of_field, of_noise, of_sum = (errors.get(name, np.nan) ** 2 for name in names)
    if field + noise == 0:
        return [np.nan, np.nan, 0.0, 1.0]
    share, covariance = field / (field + noise), (of_sum - of_field - of_noise) / 2

    def variance(s: np.ndarray | float) -> np.ndarray:
        return np.abs((1 - s) ** 2 * of_field - 2 * s * (1 - s) * covariance + s**2 * of_noise)

    if np.isnan(covariance):
        return [share, np.nan, np.nan, np.nan]
    gap = np.abs((1 - SHARES) * field - SHARES * noise)
    allowed = [share, *SHARES[gap <= special.ndtri((1 + level) / 2) * np.sqrt(variance(SHARES))]]
    return [share, float(np.sqrt(variance(share))) / (field + noise), min(allowed), max(allowed)]


def averaged_over_share(inference: Inference, point: Point, scale: float) -> Inference:
    """With the plug-in covariance of the coefficients replaced by its mean over the spatial share.

    The share is often estimated as 0 or 1, where a derivative says nothing of its uncertainty. At 1
    a component's mean has no variance, since the field sums to zero there, so a slope can seem
    known from the contrast of two components. Each share counts by its restricted likelihood, and
    gives its own covariance plus the square of how far it moves the estimate.
    """
    losses, covariances = [], []
    for theta in _along_share(point):
        other = point.moved_to(theta) or point
        shift = other.step.change - point.step.change
        losses.append(other.loss)
        covariances.append(other.step.covariance + np.outer(shift, shift))
    mean = np.tensordot(special.softmax(-np.array(losses)), covariances, 1)
    return replace(inference, covariance=inference.covariance + scale * mean - inference.plug_in)


def _along_share(point: Point) -> list[np.ndarray]:
    """Values of theta that trade the field for the noise. Other variances follow by regression."""
    parameters = point.problem.parameters
    first = len(parameters.of_correlation)
    names = parameters.names[first:]
    pair = [names.index(FIELD), names.index(SITE_NOISE if SITE_NOISE in names else RESIDUAL)]
    variances = parameters.variance_values(point.theta)
    per_theta = np.exp(point.theta[first:])  # the derivative of each variance
    precision = point.information + LOG_VARIANCE_PRECISION * np.eye(len(point.theta))
    covariance = np.linalg.inv(precision)[first:, first:] * np.outer(per_theta, per_theta)
    of_log_ratio = np.zeros(len(names))
    of_log_ratio[pair] = [1, -1] / per_theta[pair]
    one_error = covariance @ of_log_ratio / np.sqrt(of_log_ratio @ covariance @ of_log_ratio)

    errors = np.linspace(-ERRORS_SPANNED, ERRORS_SPANNED, 601)
    possible = errors[(variances[pair] + np.outer(errors, one_error[pair]) >= -1e-12).all(axis=1)]
    midpoints = np.quantile(possible, (np.arange(SHARES_AVERAGED) + 0.5) / SHARES_AVERAGED)
    changes = np.maximum(np.outer(midpoints, one_error), -variances)
    thetas = (np.append(point.theta[:first], np.log(per_theta + change)) for change in changes)
    return [np.clip(theta, *parameters.bounds) for theta in thetas]
