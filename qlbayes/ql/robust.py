"""Standard errors that let each row have a variance of its own.

For the estimate G' r, with ``P = inv(R)`` and Q as in `reml`, the standardised deletion residual
of row i is ``t_i = (Q r)_i / sqrt(Q_ii)``. The model gives that row the variance ``1 / P_ii``
beyond what the other rows predict, and the data put it at ``t_i^2 / P_ii``. So

    robust covariance = model covariance + c sum_i G_i G_i' (t_i^2 - 1) / P_ii

where c is 1, or less if the rows' parts ``G_i G_i' / P_ii`` would add up to more than the whole.
The correlation stays as it was fitted. With independent rows this is the sandwich HC2
(MacKinnon and White 1985).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qlbayes.ql.inference import Inference
from qlbayes.ql.working_fit import WorkingFit

EXACT_ROWS = 1_500  # for more, the diagonal of P is estimated by probing (Bekas et al. 2007)
PROBES = 32  # they leave an error of under 10% in each entry, which averages out over the rows
ROUGH_PROBES = 6
WHOLE_LEVERAGE = 1e-8  # Q_ii / P_ii of a row that has a coefficient to itself, and so no residual
MOST_DIRECTIONS = 10  # whose variances count as estimates in the degrees of freedom


class RowParts(NamedTuple):
    """Each row's own part in the covariance of the coefficients on the basis."""

    roots: np.ndarray  # (row, coefficient): sqrt(c) G_i / sqrt(P_ii)
    residuals: np.ndarray  # t

    @classmethod
    def of(cls, fit: WorkingFit, rough: bool = False) -> "RowParts":
        rows, step = fit.design.n_obs, fit.step
        solved = step.solved[:rows]
        G = solved @ step.covariance
        fitted = np.sum(G * solved, axis=1)
        P = np.maximum(_precision_diagonal(fit, rough), fitted)  # which a probe could undercut
        Q = P - fitted
        has_residual = Q > WHOLE_LEVERAGE * P
        residuals = np.ones(rows)
        sd = np.sqrt(fit.dispersion * Q[has_residual])
        residuals[has_residual] = step.weighted[:rows][has_residual] / sd
        roots = G / np.sqrt(np.maximum(P, 1e-300))[:, None]
        most = linalg.eigh(roots.T @ roots, step.covariance, eigvals_only=True)[-1]
        return cls(roots * np.sqrt(fit.dispersion / max(most, 1)), residuals)


def made_robust(inference: Inference, fit: WorkingFit) -> Inference:
    """With the robust covariance, and fewer degrees of freedom where few rows carry it.

    The variance along each of its principal axes counts as one more estimated parameter. For two
    groups those axes are the groups' means, so the degrees of freedom are much like Welch's.
    """
    roots, residuals = RowParts.of(fit)
    # The reported covariance may be a multiple of the working fit's: see `Family.steepness`.
    roots = roots * np.sqrt(
        np.trace(inference.plug_in) / np.trace(fit.step.covariance) / fit.dispersion
    )
    excess = roots.T * (residuals**2 - 1) @ roots
    axes = linalg.eigh(excess, inference.plug_in)[1][:, -MOST_DIRECTIONS:]
    squares = (roots @ axes * residuals[:, None]) ** 2
    spread = 2 / 3 * np.sum(squares**2, axis=0)  # a normal's square has the variance 2/3 E x^4
    slopes = [np.outer(column, column) for column in (inference.plug_in @ axes).T]
    return replace(
        inference,
        covariance=inference.covariance + excess,
        plug_in=inference.plug_in + excess,
        slopes=np.concatenate([inference.slopes, slopes]),
        spread=linalg.block_diag(inference.spread, np.diag(spread)),
    )


def _precision_diagonal(fit: WorkingFit, rough: bool) -> np.ndarray:
    rows = fit.design.n_obs
    if rows <= EXACT_ROWS and not rough:
        return fit.solve(np.eye(rows), rough=False).diagonal()
    rng = np.random.default_rng(0)  # so that the same data always give the same fit

    def probed(count: int) -> np.ndarray:
        """Each probe has random signs at its share of the rows, and is 0 at the others."""
        signs = np.zeros((rows, count))
        signs[np.arange(rows), rng.integers(count, size=rows)] = rng.choice([-1, 1], rows)
        return np.sum(signs * fit.solve(signs), axis=1)

    # Two rows that predict each other closely may share a probe. A median leaves such errors out.
    return probed(ROUGH_PROBES) if rough else np.median([probed(PROBES) for _ in range(3)], axis=0)
