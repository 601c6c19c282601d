"""Pearson residuals of single trials, for describing their correlation.

One event where the fitted probability is tiny has a huge residual. It says almost nothing of
the coefficients, yet would decide the range, nugget and dispersion alone. So it is capped.
"""

import numpy as np

from qlbayes.model.design import Design

CAP = 3  # times the residual of the rarer outcome, at about the overall share


def residual_sizes(design: Design, eta: np.ndarray, capped: bool = True) -> np.ndarray:
    """By row, the absolute residual of an event and of a non-event, at log odds `eta`."""
    share = design.y.sum() / design.trials.sum()
    sizes = np.exp([-eta / 2, eta / 2])
    return np.minimum(sizes, CAP / np.sqrt(min(share, 1 - share))) if capped else sizes


def count_capped(design: Design, eta: np.ndarray) -> int:
    """The trials whose residual is capped."""
    lowered = residual_sizes(design, eta) < residual_sizes(design, eta, capped=False)
    return int(np.sum(lowered * [design.y, design.trials - design.y]))
