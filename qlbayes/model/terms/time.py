"""What ``time=`` adds beside the field: an intercept for each time, and noise of each visit."""

from dataclasses import dataclass

import numpy as np

from qlbayes.model.design import Design
from qlbayes.model.targets import Targets
from qlbayes.model.terms.effect import VISIT_NOISE, Effect, component_name


@dataclass(frozen=True, eq=False)
class TimeIntercept(Effect):
    """Good and bad years. Without it, a trend would be tested as if each row were a year."""

    words: list[str]

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[Effect]:
        times = design.times
        if times is None or design.terms_that_fix(times.codes):
            return []
        return [cls(component_name(times.column), times.codes, design, times.words)]

    def find(self, targets: Targets) -> np.ndarray:
        return targets.time

    @property
    def levels(self) -> list[str]:
        return self.words


@dataclass(frozen=True, eq=False)
class VisitNoise(Effect):
    """What the trials at one site and time share, and no other time does."""

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[Effect]:
        revisited = len(design.visits) > len(design.sites)
        several_trials = design.trials.sum() > len(design.visits)
        if has_field and revisited and (several_trials or design.family.one_trial_shows_noise):
            return [cls(VISIT_NOISE, design.visit, design)]
        return []

    def find(self, targets: Targets) -> np.ndarray:
        return targets.visit
