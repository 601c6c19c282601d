"""New outcomes with the means and the correlations of a QL fit.

QL states only those two moments, so a distribution has to be chosen. Yes/no outcomes come from
a thresholded Gaussian field, and counts from a Poisson with a lognormal mean. Either way the
outcomes are less or more correlated than the field, so its parts are solved for.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from qlbayes.model.design import Design
from qlbayes.model.outcomes import Components, thresholded
from qlbayes.ql.core import QLCore
from qlbayes.spatial.correlation import Correlation, kernel_of
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.pairs import Pairs

CURVE_POINTS = 201  # enough for linear interpolation to within 1e-3
TYPICAL_MEANS = 20  # quantiles of the fitted means, over which the curve is averaged
LOG_STRETCH = 2  # the field's range is sought within exp(2) times that of the outcomes


class Curve(NamedTuple):
    """The correlation of two outcomes, against the covariance of their Gaussian parts."""

    gaussian: np.ndarray
    outcomes: np.ndarray

    def of_outcomes(self, gaussian: np.ndarray) -> np.ndarray:
        return np.interp(gaussian, self.gaussian, self.outcomes)

    def of_gaussians(self, outcomes: float) -> float:
        return float(np.interp(outcomes, self.outcomes, self.gaussian))


@dataclass(frozen=True)
class Resampler:
    """Draws outcomes for the rows of a design."""

    design: Design
    components: Components

    @classmethod
    def of(cls, core: QLCore, correlation: Correlation | None = None) -> "Resampler":
        """Like the fit's outcomes, or with another `correlation` in place of the fitted one."""
        design = core.design
        correlation = correlation or core.correlation
        nugget = correlation.nugget or 0
        kernel = kernel_of(correlation) if nugget < 1 else None
        shared = {"field": 1 - nugget, "site noise": nugget * (correlation.site_share or 0)}
        mean = design.family.mean(core.eta())
        curve = _threshold_curve(mean)
        field = 0.0
        if kernel is not None:
            kernel, field = _field_behind(design, kernel, shared["field"], curve)
        noise = 0.0
        if design.replicated:
            at_one_site = curve.of_gaussians(shared["field"] + shared["site noise"])
            noise = max(at_one_site - field, 0)
        return cls(design, Components(design.visits, design.visit, kernel, field, noise))

    def draw(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Outcomes whose marginal linear predictor is `eta`."""
        design = self.design
        chance = thresholded(design.family.mean(eta), self.components, rng)
        return rng.binomial(design.trials.astype(int), chance)


def _threshold_curve(mean: np.ndarray) -> Curve:
    """Two standard normal values of correlation r are both below z = inverse Phi(p) with chance
    ``p - 2 T(z, sqrt((1 - r) / (1 + r)))``, where T is Owen's (1956) function.
    """
    r = np.linspace(0, 1, CURVE_POINTS)
    p = np.quantile(mean, (np.arange(TYPICAL_MEANS) + 0.5) / TYPICAL_MEANS)[:, None]
    both = p - 2 * special.owens_t(special.ndtri(p), np.sqrt((1 - r) / (1 + r)))
    return Curve(r, np.mean((both - p**2) / (p * (1 - p)), axis=0))


def _field_behind(
    design: Design, kernel: Kernel, share: float, curve: Curve
) -> tuple[Kernel, float]:
    """The Gaussian kernel and variance whose outcomes come nearest to ``share * kernel``.

    That is by least squares, over the classes of distance of the semivariogram.
    """
    pairs = Pairs(design.sites, design.site_trials)
    apart = (pairs.count > 0) & (pairs.distance > 0)
    wanted = share * pairs.average(kernel)[apart]

    def stretched(log_stretch: float) -> Kernel:
        return replace(kernel, ranges=tuple(r * np.exp(log_stretch) for r in kernel.ranges))

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        log_stretch, variance = unknowns
        return curve.of_outcomes(variance * pairs.average(stretched(log_stretch))[apart]) - wanted

    largest = curve.gaussian[-1]
    bounds = ([-LOG_STRETCH, 0], [LOG_STRETCH, largest])
    log_stretch, variance = optimize.least_squares(misfit, [0, largest / 2], bounds=bounds).x
    return stretched(log_stretch), float(variance)
