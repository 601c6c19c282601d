"""Noise of the site: what its trials share at all times, and its neighbours do not."""

from dataclasses import dataclass

import numpy as np

from qlbayes.model.design import Design
from qlbayes.model.targets import Targets
from qlbayes.model.terms.effect import Effect


@dataclass(frozen=True, eq=False)
class SiteNoise(Effect):
    """Its size is stated with the correlation: as ``nugget`` in Bayes, ``site_share`` in QL."""

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[Effect]:
        return []  # it comes with the correlation; see `Model.site_noise`

    def find(self, targets: Targets) -> np.ndarray:
        return targets.site
