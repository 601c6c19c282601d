"""The latent normal terms that would give the outcomes the covariance of a QL fit."""

from dataclasses import dataclass

import numpy as np

from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import RandomEffect, Term
from qlbayes.ql.latent_posterior import LatentPosterior
from qlbayes.ql.record import Estimate
from qlbayes.ql.variance_components import ROW_NOISE, Sizes

SEARCHED_ROWS = 20_000  # more rows give QL the terms' size well enough, and make each pass dear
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
    design, family = model.design, model.family
    shared = sizes.shared
    total = sum(shared.values())
    sd = sizes.latent_sd(total)
    is_exact = family.link == "identity"  # QL's variances are then the latent model's own
    if searched := not is_exact and (design.n_obs <= SEARCHED_ROWS or total == 0):
        sd = np.clip(sd, *np.multiply(START_SDS, family.latent_prior_sd))
    shares = {name: v / total if total > 0 else 1 / len(shared) for name, v in shared.items()}
    variances = {name: sd**2 * share for name, share in shares.items()}

    row_noise = RowNoise(ROW_NOISE, np.arange(design.n_obs), design)
    terms: list[Term | None] = [model.field, model.site_noise, *model.effects, row_noise]
    priors = {
        term: term.prior(variances, estimate.field)
        for term in terms
        if term is not None and any(variances.get(name) for name in term.components)
    }
    return (LatentPosterior.near if searched else LatentPosterior.at)(design, family, priors)
