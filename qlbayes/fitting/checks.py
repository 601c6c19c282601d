"""What a check is, and how checks are shown."""

from dataclasses import dataclass

import pandas as pd

from qlbayes.errors import warn

# QL makes these checks, but they are about the model that both fits share.
OF_MODEL = ("offset", "unmodelled_dependence", "scale_dependence", "linearity", "variance_function")


@dataclass(frozen=True)
class Check:
    """A check fails only when a reported estimate or interval cannot be trusted."""

    name: str
    passed: bool
    figure: str  # what was measured, as a sentence
    remedy: str = ""  # shown on a failure
    terms: tuple[str, ...] | None = None  # the coefficients that a failure affects; None is all
    note: str = ""  # a caveat that is shown although the check passed
    withholds: bool = True  # whether a failure withholds a comparison's verdict, or qualifies it

    @property
    def detail(self) -> str:
        if not self.passed:
            return f"{self.figure} {self.remedy}"
        return f"{self.figure} Note: {self.note}" if self.note else self.figure

    def affects(self, term: str) -> bool:
        """Whether it failed, and so puts this coefficient in doubt."""
        return not self.passed and (self.terms is None or term in self.terms)


def check_table(checks: list[Check]) -> pd.DataFrame:
    """By check: ``passed`` and ``detail``."""
    rows = [(check.name, bool(check.passed), check.detail) for check in checks]
    return pd.DataFrame(rows, columns=["check", "passed", "detail"]).set_index("check")


def check_lines(checks: list[Check]) -> str:
    """The failures and the notes, as they end a printed fit."""
    lines = [f"FAILED CHECK, {check.name}: {check.detail}" for check in checks if not check.passed]
    lines = lines or [f"All {len(checks)} checks passed."]
    notes = [f"Note, {check.name}: {check.note}" for check in checks if check.passed and check.note]
    return "\n".join(lines + notes)


def warn_of(checks: list[Check]) -> None:
    """One warning for all failed checks."""
    if failed := [f"{check.name}: {check.detail}" for check in checks if not check.passed]:
        warn("The fit failed a check.\n" + "\n".join(failed))
