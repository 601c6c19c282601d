"""Random intercepts: the terms such as ``(1|block)`` in a formula."""

from dataclasses import dataclass

import numpy as np

from qlbayes.errors import DataError
from qlbayes.model.design import Design
from qlbayes.model.labels import Labels, same_partition
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import RandomEffect, component_name


@dataclass(frozen=True, eq=False)
class RandomIntercept(RandomEffect):
    labels: Labels

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[RandomEffect]:
        for position, labels in enumerate(design.labels):
            _refuse_unidentified(design, labels, design.labels[:position])
        return [
            cls(component_name(labels.name), labels.codes, design, labels)
            for labels in design.labels
        ]

    def find(self, targets: Targets) -> np.ndarray:
        return self.labels.find(targets.table)

    def level_keys(self, targets: Targets) -> list[np.ndarray]:
        if not all(name in targets.table for name in self.labels.columns):
            return super().level_keys(targets)
        return [targets.table[name].to_numpy() for name in self.labels.columns]

    @property
    def levels(self) -> list[str]:
        return [":".join(level) for level in self.labels.levels]


def _refuse_unidentified(design: Design, labels: Labels, earlier: tuple[Labels, ...]) -> None:
    term = f"(1|{labels.name})"
    for other in earlier:
        if same_partition(labels.codes, other.codes):
            raise DataError(
                f"{term} and (1|{other.name}) divide the rows in the same way, so they cannot be "
                f"told apart. Remove one."
            )
    if len(labels.levels) == design.trials.sum() and not design.family.one_trial_shows_noise:
        reason = "one yes/no outcome cannot show how its level differs"
        if own := design.family.parameters:
            reason = f"the family's {own[0].name} already measures how single rows vary"
        raise DataError(
            f"{term} has a level for each row, and {reason}. Remove it, or name a coarser label, "
            f"such as the block."
        )
    if terms := design.terms_that_fix(labels.codes):
        raise DataError(
            f"{term} is confounded with {' and '.join(terms)}: the fixed terms already give each "
            f"of its {len(labels.levels)} levels its own mean, so nothing is left to measure how "
            f"levels vary. Keep either the random intercept or the term; to test the term, each of "
            f"its values needs several levels."
        )
