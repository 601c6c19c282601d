"""The random effects that the formula does not name: of sites, of times and of visits."""

from dataclasses import dataclass

import numpy as np

from qlbayes.linalg.layout import same_partition
from qlbayes.model.design import Design
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import VISIT_NOISE, RandomEffect, component_name


@dataclass(frozen=True, eq=False)
class SiteNoise(RandomEffect):
    """What a site's trials share at all times, and its neighbours do not.

    Its size is stated with the correlation: as ``nugget`` in Bayes, ``site_share`` in QL.
    """

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[RandomEffect]:
        return []  # it comes with the correlation; see `Model.site_noise`

    def find(self, targets: Targets) -> np.ndarray:
        return targets.site

    def level_keys(self, targets: Targets) -> list[np.ndarray]:
        return targets.site_keys


@dataclass(frozen=True, eq=False)
class TimeIntercept(RandomEffect):
    """Good and bad years. Without it, a trend would be tested as if each row were a year."""

    words: list[str]

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[RandomEffect]:
        times = design.times
        if times is None or design.terms_that_fix(times.codes) or _in_formula(design, times.codes):
            return []
        return [cls(component_name(times.column), times.codes, design, times.words)]

    def find(self, targets: Targets) -> np.ndarray:
        return targets.time

    def level_keys(self, targets: Targets) -> list[np.ndarray]:
        return [targets.steps]

    @property
    def levels(self) -> list[str]:
        return self.words


@dataclass(frozen=True, eq=False)
class VisitNoise(RandomEffect):
    """What the trials at one site and time share, and no other time does."""

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[RandomEffect]:
        revisited = len(design.visits) > len(design.sites)
        several_trials = design.trials.sum() > len(design.visits)
        shows = several_trials or design.family.one_trial_shows_noise
        if has_field and revisited and shows and not _in_formula(design, design.visit):
            return [cls(VISIT_NOISE, design.visit, design)]
        return []

    def find(self, targets: Targets) -> np.ndarray:
        return targets.visit

    def level_keys(self, targets: Targets) -> list[np.ndarray]:
        return [*targets.site_keys, targets.steps]


def _in_formula(design: Design, codes: np.ndarray) -> bool:
    """Whether the formula already gives these levels a random intercept."""
    return any(same_partition(codes, labels.codes) for labels in design.intercept_labels)
