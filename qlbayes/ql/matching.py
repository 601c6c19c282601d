"""The latent normal terms that would give the outcomes the covariance of a QL fit."""

from dataclasses import dataclass

import numpy as np

from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import FIELD, RandomEffect
from qlbayes.ql.family_parameters import conditional_family
from qlbayes.ql.latent_posterior import LatentPosterior, Priors
from qlbayes.ql.record import Estimate
from qlbayes.ql.variance_components import ROW_NOISE, Sizes

SEARCHED_ROWS = 20_000  # more rows give QL the terms' size well enough, and make each pass dear
STRAIGHT = 1e-5  # the SD of a smooth's curves that stands for 0
START_SDS = (0.25, 1.5)  # the search starts within these multiples of the prior's scale


@dataclass(frozen=True, eq=False)
class RowNoise(RandomEffect):
    """The variance of a count beyond its mean, where no other term has a level for each row."""

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[RandomEffect]:
        return []

    def find(self, targets: Targets) -> np.ndarray:
        return np.full(len(targets.rows), -1)


def matching_posterior(model: Model, estimate: Estimate, sizes: Sizes) -> LatentPosterior:
    """Their posterior. The latent variance is divided among the terms as the covariance is."""
    design, family = model.design, conditional_family(model, sizes)
    shared = sizes.shared if model.field or model.effects else {}  # else it is a plain GLM
    total = sum(shared.values())
    sd = sizes.latent_sd(total)
    is_exact = family.is_linear or not shared
    if searched := not is_exact and (design.n_obs <= SEARCHED_ROWS or total == 0):
        sd = np.clip(sd, *np.multiply(START_SDS, family.latent_prior_sd))
    shares = {name: v / total if total > 0 else 1 / len(shared) for name, v in shared.items()}
    variances = {name: sd**2 * share for name, share in shares.items()}

    row_noise = RowNoise(ROW_NOISE, np.arange(design.n_obs), design)
    fitted = estimate.parameters(model)
    priors: Priors = {}
    if model.field is not None and variances.get(FIELD):
        priors[model.field] = model.field.prior(variances, estimate.field)
    for effect in [model.site_noise, *model.effects, row_noise]:
        if variances.get(effect.name):
            priors[effect] = fitted.block(effect.name, variances[effect.name])

    # A smooth is steeper given the latent terms than on average over them, as any effect is.
    steeper = np.ptp(family.conditional(sizes.typical_eta + np.array([-0.5, 0.5]), sd))
    penalty = np.zeros(len(design.terms))
    for smooth in model.smooths:
        variance = max(estimate.smooths[smooth.name], (STRAIGHT * family.unit) ** 2)
        penalty[smooth.columns] = 1 / (steeper**2 * variance)
    find = LatentPosterior.near if searched else LatentPosterior.at
    return find(design, family, priors, penalty)
