"""New outcomes with the means and the correlations of a QL fit.

QL states only those two moments, so a distribution has to be chosen. Yes/no outcomes come from
a thresholded Gaussian field, and any others from their family, given normal latent terms. Either
way the outcomes' covariance is not that of the Gaussian parts, so those are solved for.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qlbayes.errors import DataError
from qlbayes.linalg.graph_prior import GraphKernel
from qlbayes.linalg.priors import BlockPrior, TermDesign
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.outcomes import KnownTerm, LatentSum, stated_kernel, thresholded
from qlbayes.model.terms.term import FIELD, RESIDUAL, SITE_NOISE
from qlbayes.ql.core import QLCore
from qlbayes.ql.curves import Curve, conditional_curve, threshold_curve
from qlbayes.spatial.correlation import Correlation, ranges_of
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.pairs import Pairs

LOG_STRETCH = 2  # the field's range is sought within exp(2) times that of the outcomes


class Part(NamedTuple):
    """A component: rows with the same code share it."""

    codes: np.ndarray
    size: float  # the covariance that it gives their Pearson residuals
    loadings: np.ndarray | None = None  # for random slopes: (row, value), of mean square length 1

    def with_variance(self, variance: float) -> KnownTerm:
        """The latent term that has this variance in a typical row."""
        if self.loadings is None:
            return KnownTerm.intercept(self.codes, variance)
        Z = TermDesign(self.codes, self.loadings, int(self.codes.max()) + 1)
        return KnownTerm(Z, BlockPrior(np.sqrt(variance) * np.eye(Z.width)))


@dataclass(frozen=True)
class Resampler:
    """Draws outcomes for the rows of a design."""

    design: Design
    latent: LatentSum
    family: Family  # with its own parameters as they are given the components

    @classmethod
    def plausible(cls, core: QLCore, rng: np.random.Generator) -> "Resampler":
        """Like the fit's outcomes, with its estimated ranges drawn from their uncertainty.

        One map cannot tell a field from a stronger one of longer range: it fixes only how fast
        the semivariogram rises (Zhang 2004). So the ranges are stretched by a lognormal factor,
        and the field's variance moves with them, to keep the semivariogram at the fitted range.
        """
        field = core.model.field
        errors = core.estimate.errors
        if (
            field is None
            or not field.range_names
            or not {"nugget", *field.range_names} <= set(errors)
        ):
            return cls.of(core)
        fitted = core.correlation
        ranges = np.array(ranges_of(fitted))
        log_sd = np.mean(np.array([errors[name] for name in field.range_names]) / ranges)
        shortest, longest = field.range_bounds
        log_bounds = np.log([shortest / ranges.max(), longest / ranges.min()])
        stretch = np.exp(np.clip(log_sd * rng.normal(), *log_bounds))
        rise, stretched_rise = 1 - fitted.shape(np.array([1, 1 / stretch]))
        nugget = fitted.nugget or 0
        growth = nugget + (1 - nugget) * rise / stretched_rise
        stretched = tuple(ranges * stretch) if len(ranges) == 2 else ranges[0] * stretch
        return cls.of(core, fitted.replace(range=stretched, nugget=nugget / growth), growth)

    @classmethod
    def of(
        cls, core: QLCore, correlation: Correlation | None = None, growth: float = 1.0
    ) -> "Resampler":
        """Like the fit's outcomes; or with this `correlation`, and `growth` times the variance."""
        design = core.design
        correlation = correlation or core.correlation
        if (
            core.method == "lin-clayton"
            and correlation.nugget != 1
            and not design.family.thresholded
        ):
            raise DataError(
                "The paper's method gives correlated counts no more than Poisson variance, and no "
                'field of means does that. To simulate from the fit, use method="reml".'
            )
        parts = _fitted_parts(core, correlation, growth * core.variance())
        family, eta = core.model.family, core.eta()
        if family.thresholded:
            curve = threshold_curve(family.mean(eta))
        else:
            curve = conditional_curve(family, eta, sum(part.size for part in parts.values()))

        kernel = None
        variances = {FIELD: 0.0}
        if parts[FIELD].size > 0:
            fitted = stated_kernel(correlation)
            if core.kernel is not None:
                fitted = replace(
                    fitted, lasting=core.kernel.lasting, carryover=core.kernel.carryover
                )
            kernel, variances[FIELD] = _field_behind(design, fitted, parts[FIELD].size, curve)
        # Two rows that share a part also share those that it is nested in, and the curve bends.
        for name in sorted(parts.keys() - {FIELD}, key=lambda k: (parts[k].codes.max(), k)):
            outer = [k for k in variances if _is_nested(parts[name].codes, parts[k].codes)]
            together = curve.of_gaussians(sum(parts[k].size for k in [name, *outer]))
            variance = together - sum(variances[k] for k in outer)
            variances[name] = max(variance, 0) if parts[name].size > 0 else 0.0
        if design.family.thresholded:  # crossed parts can ask for more than a trial's variance
            total = max(sum(variances.values()), 1)
            variances = {name: variance / total for name, variance in variances.items()}

        field = variances.pop(FIELD)
        noise = variances.pop(SITE_NOISE)
        effects = [parts[name].with_variance(variance) for name, variance in variances.items()]
        latent = LatentSum.on_map(design.visits, design.visit, kernel, field, noise, effects)
        return cls(design, latent, core.conditional_family)

    def draw(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Outcomes whose marginal linear predictor is `eta`."""
        family = self.family
        trials = self.design.trials
        if family.thresholded:
            chance = thresholded(family.mean(eta), self.latent, rng)
            return rng.binomial(trials.astype(int), chance)
        centre = family.conditional(eta, np.sqrt(self.latent.row_variance))
        return family.draw(trials, centre + self.latent.draw(rng), rng)


def _fitted_parts(core: QLCore, correlation: Correlation, variance: float) -> dict[str, Part]:
    """By component, the covariance that it gives two typical Pearson residuals of this variance."""
    design = core.design
    shared = core.shared()
    shapes = core.estimate.parameters(core.model).shapes
    parts = {}
    row_noise = shared.pop(core.components.row_noise_name or "", 0.0)
    for effect in core.model.effects:
        if effect.name in shared:
            shape = shapes.get(effect.name)
            loadings = None if shape is None else effect.Z.columns @ shape
            parts[effect.name] = Part(effect.codes, shared[effect.name], loadings)
    # The nugget is all that is not the field, and `site_share` divides what the effects leave.
    nugget = correlation.nugget or 0
    left = max(nugget * variance - sum(part.size for part in parts.values()), 0)
    site_share = (correlation.site_share or 0) if design.replicated else 0
    parts[FIELD] = Part(design.site, (1 - nugget) * variance)
    parts[SITE_NOISE] = Part(design.site, site_share * left)
    if design.family.mean_fixes_variance:  # so only correlations are free
        return {name: part._replace(size=part.size / variance) for name, part in parts.items()}
    return parts | {RESIDUAL: Part(np.arange(design.n_obs), row_noise)}


def _is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    return len(np.unique(inner * (outer.max() + 1) + outer)) == inner.max() + 1


def _field_behind(
    design: Design, kernel: Kernel | GraphKernel, size: float, curve: Curve
) -> tuple[Kernel | GraphKernel, float]:
    """The Gaussian kernel and variance whose outcomes come nearest to ``size * kernel``.

    That is by least squares, over the classes of distance of the semivariogram. A graph has
    no range to adjust, so there the covariance within a typical area is matched.
    """
    if isinstance(kernel, GraphKernel):
        return kernel, float(curve.of_gaussians(size))
    pairs = Pairs(design.sites, design.site_trials)
    apart = (pairs.count > 0) & (pairs.distance > 0)
    wanted = size * pairs.average(kernel)[apart]

    largest = curve.gaussian[-1]  # the variance is sought as a share of it, which has no units

    def stretched(log_stretch: float) -> Kernel:
        return replace(kernel, ranges=tuple(r * np.exp(log_stretch) for r in kernel.ranges))

    def misfit(parameters: np.ndarray) -> np.ndarray:
        log_stretch, share = parameters
        gaussian = share * largest * pairs.average(stretched(log_stretch))[apart]
        return curve.of_outcomes(gaussian) - wanted

    bounds = ([-LOG_STRETCH, 0], [LOG_STRETCH, 1])
    log_stretch, share = optimize.least_squares(misfit, [0, 1 / 2], bounds=bounds).x
    return stretched(log_stretch), float(share * largest)
