"""Why two answers differ: each cause that has evidence, and works in the direction of the gap."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlbayes.comparison.verdict import NEAR, Evidence

# The least evidence that is worth naming. Each could account for about half of a gap that counts.
LEAST_MEAN_SENSITIVITY = NEAR / 2  # posterior SDs
LEAST_SD_SENSITIVITY = 0.15  # in the log of the posterior SD; half of log(4/3)
LEAST_SKEWNESS = 0.5
LEAST_CORRELATION_GAP = 0.05
FEW_DF = 10  # with fewer, a 95% t interval is over 13% wider than a normal one
NO_CAUSE = "no one cause stands out"


@dataclass(frozen=True)
class Diagnostics:
    """What the fits show about one coefficient."""

    draws: np.ndarray
    log_prior: np.ndarray  # of all parameters, at each draw
    correlation_gap: float  # Bayes's correlogram minus QL's, where they are furthest apart
    shift_from_glm: float  # QL's estimate minus the plain regression's, in standard errors
    confounded: bool  # whether the check for spatial confounding failed
    df: float  # of QL's test
    lin_clayton: bool


class Cause(NamedTuple):
    """A possible cause, with the way in which it would set Bayes apart from QL."""

    present: bool
    words: str
    raises: float = 0  # positive if it puts Bayes's estimate higher, negative if lower
    widens: float = 0  # positive if it makes Bayes's interval wider, negative if narrower


def explain(evidence: Evidence, diagnostics: Diagnostics) -> list[str]:
    """The causes of a difference in the estimates, in the widths, or in both; perhaps none."""
    # When neither gap is large, yet the decisions differ, either may be to blame.
    shift = evidence.shift if not evidence.near or evidence.equally_wide else 0
    widening = evidence.width_ratio - 1 if not evidence.equally_wide or evidence.near else 0
    return [
        cause.words
        for cause in _causes(diagnostics)
        if cause.present and (cause.raises * shift > 0 or cause.widens * widening > 0)
    ]


def _causes(diagnostics: Diagnostics) -> list[Cause]:
    z = (diagnostics.draws - diagnostics.draws.mean()) / diagnostics.draws.std()
    # If the prior is raised to a power, the slope of E f in that power is cov(f, log prior)
    # (Kallioinen et al. 2024). These are the slopes of the mean, in SDs, and of the log SD.
    mean_sensitivity = np.mean(z * diagnostics.log_prior)
    sd_sensitivity = np.mean((z**2 - 1) * diagnostics.log_prior) / 2
    skewness = np.mean(z**3)
    gap = diagnostics.correlation_gap
    # More correlation widens an interval. If allowing for it moved the estimate, it does so more.
    moved = diagnostics.shift_from_glm
    further = gap * moved if abs(moved) > NEAR else 0
    return [
        Cause(
            abs(mean_sensitivity) > LEAST_MEAN_SENSITIVITY,
            f"the prior pulls {'up' if mean_sensitivity > 0 else 'down'} "
            f"(sensitivity {abs(mean_sensitivity):.1f})",
            raises=mean_sensitivity,
        ),
        Cause(
            abs(sd_sensitivity) > LEAST_SD_SENSITIVITY,
            f"the prior {'widens' if sd_sensitivity > 0 else 'narrows'} the interval "
            f"(sensitivity {abs(sd_sensitivity):.2f})",
            widens=sd_sensitivity,
        ),
        Cause(
            abs(skewness) > LEAST_SKEWNESS,
            f"a skewed posterior, whose tail draws its mean {'up' if skewness > 0 else 'down'} "
            f"(skewness {skewness:.1f})",
            raises=skewness,
        ),
        Cause(
            abs(gap) > LEAST_CORRELATION_GAP,
            f"different fitted correlation (Bayes's is {'higher' if gap > 0 else 'lower'} by up "
            f"to {abs(gap):.2f})",
            raises=further,
            widens=gap,
        ),
        Cause(
            diagnostics.confounded,
            "spatial confounding (the fits share a broad pattern differently between the term and "
            "the field)",
            raises=further,
            widens=gap,
        ),
        Cause(
            diagnostics.df < FEW_DF,
            f"few effective observations, which widen QL's interval "
            f"({diagnostics.df:.1f} degrees of freedom)",
            widens=-1,
        ),
        Cause(
            diagnostics.lin_clayton,
            "the paper's recipe, whose interval ignores the uncertainty in the correlation",
            widens=1,
        ),
    ]
