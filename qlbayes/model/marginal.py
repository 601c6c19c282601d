"""From the latent field's scale to that of the observed outcomes."""

import numpy as np
from scipy import special

from qlbayes.model.design import Design


def marginal_logit(eta: np.ndarray, sd: float) -> np.ndarray:
    """The logit of E expit(eta + sd * Z), for standard normal Z.

    The trapezoid rule's step shrinks with `sd`, so it stays accurate where Gauss-Hermite fails.
    """
    if sd == 0:
        return eta
    if eta.size > 150 and np.ptp(eta) > 0:  # the result is smooth: interpolate it
        degree = int(12 + 3 * np.ptp(eta) / np.hypot(1, sd / 2))
        if degree < 150:
            series = np.polynomial.Chebyshev.interpolate(
                marginal_logit, degree, [eta.min(), eta.max()], (sd,)
            )
            return series(eta)
    step = min(0.6, 0.8 / sd)
    z = np.arange(-7.5, 7.5 + min(sd, 10), step)
    weights = np.exp(-(z**2) / 2) * step / np.sqrt(2 * np.pi)
    smaller = special.expit(sd * z - np.abs(eta)[..., None]) @ weights  # accurate in the tail
    return -np.sign(eta) * special.logit(np.maximum(smaller, 1e-300))


def marginalise(design: Design, beta: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Marginal coefficients for each draw (Hedeker et al. 2018).

    The field is integrated out of each row's probability, and the logits are projected on the
    model matrix by least squares over the trials.
    """
    Q, back = design.basis
    rows, first, which = np.unique(
        np.column_stack([design.X, design.offset]), axis=0, return_index=True, return_inverse=True
    )
    weights = np.bincount(which.ravel(), design.trials) / design.trials.sum()
    project, X, offset = back @ (Q[first] * weights[:, None]).T, rows[:, :-1], rows[:, -1]
    return np.array(
        [project @ (marginal_logit(X @ b + offset, s) - offset) for b, s in zip(beta, sd)]
    )


def outcome_correlation(eta: np.ndarray, sd: float, latent: np.ndarray) -> np.ndarray:
    """The correlation of two outcomes whose fields have correlation `latent`.

    It is averaged over pairs of the linear predictors `eta`, and summed as a Hermite series.
    """
    step = min(0.1, 0.5 / max(sd, 1e-9))
    z = np.arange(-12, 12, step)
    root = np.exp(-(z**2) / 4) / (2 * np.pi) ** 0.25  # of the normal density
    p = special.expit(eta[:, None] + sd * z)
    mean = np.clip(p @ root**2 * step, 1e-12, 1 - 1e-12)[:, None]
    curve = np.mean((p - mean) / np.sqrt(mean * (1 - mean)), axis=0) * root * step
    previous, current, squares = root, z * root, [0.0]
    for k in range(1, 200):
        squares.append(float(curve @ current) ** 2)
        previous, current = current, (z * current - np.sqrt(k) * previous) / np.sqrt(k + 1)
    return np.polynomial.polynomial.polyval(latent, squares)
