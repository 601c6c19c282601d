"""The variance that a large effect on a yes/no outcome gains from the strength of the field.

Let the event be a latent normal value below ``z = inverse Phi(mean)``, and let C be the latent
correlation. With the loading ``w = phi(z) / SD``, two Pearson residuals have the covariance

    w_i w_j (C_ij + z_i z_j C_ij^2 / 2 + ...)                        (Pearson 1900)

The working covariance has the form of the first term. If z is the same everywhere, its fitted
shape takes up the others too. If z varies, the second term moves the estimates along themselves:
a map on which the field happens to vary little makes every effect look larger. For the estimate
G' r, that adds

    (w (z - mean z) G)' (C^2 / 2) (w (z - mean z) G),     with C squared entry by entry.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from qlbayes.linalg.graph_prior import GraphKernel, GraphPrior
from qlbayes.linalg.layout import indicators
from qlbayes.model.terms.term import FIELD, RESIDUAL
from qlbayes.ql.covariance import Variances, WorkingCovariance
from qlbayes.ql.curves import threshold_curve
from qlbayes.ql.inference import AS_GOOD_AS_NORMAL, Inference
from qlbayes.ql.record import mean_square
from qlbayes.ql.score import Step
from qlbayes.spatial.kernel import Kernel

SIZE = 0.05  # of the test that effects must pass before they count as large
# As a share of the effect, at the critical value. A range far beyond the map can ask for more, but
# a symmetric interval would then reach towards 0, where no change of scale can take an effect.
MOST_SCALE_ERROR = 0.5
SQUARING_DRAWS = 64  # they give a small added term to within about a tenth
LEAST_MEAN = 1e-12  # keeps z finite; so sure an outcome has no loading anyway


def allow_for_size(inference: Inference, covariance: WorkingCovariance, step: Step) -> Inference:
    """With the added variance, if the effects are beyond doubt. `step` is the last of scoring.

    An error of scale leaves 0 at 0, so the test of all slopes must give the same answer.
    """
    design = covariance.structure.design
    rows = np.eye(len(design.terms))[~design.penalised & (np.array(design.terms) != "Intercept")]
    if not design.family.thresholded or not len(rows):
        return inference
    test = inference.test(rows, np.zeros(len(rows)))
    critical = special.fdtri(len(rows), min(test.df, AS_GOOD_AS_NORMAL), 1 - SIZE)
    excess = test.statistic / critical - 1
    if not excess > 0:
        return inference

    # The term grows as the effects' square, of which only the part past the critical value counts.
    added = excess / (1 + excess) * _added_covariance(covariance, inference.gamma, step)
    slopes = rows @ inference.back
    before = slopes @ inference.covariance @ slopes.T
    growth = np.trace(np.linalg.solve(before, slopes @ added @ slopes.T))
    added /= max(growth / (MOST_SCALE_ERROR**2 * excess), 1)
    return replace(inference, covariance=inference.covariance + added, of_size=added)


def _added_covariance(covariance: WorkingCovariance, gamma: np.ndarray, step: Step) -> np.ndarray:
    design = covariance.structure.design
    mean = np.clip(design.family.mean(design.eta(gamma)), LEAST_MEAN, 1 - LEAST_MEAN)
    z = special.ndtri(mean)
    relative = covariance.loadings  # to the largest
    loadings = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi * mean * (1 - mean))
    spread = z - np.average(z, weights=design.trials * relative**2)
    weights = step.solved @ step.covariance  # G
    weights[: design.n_obs] *= (loadings.max() / relative.max() * spread)[:, None]

    weights[design.n_obs :] = 0
    squared = _squared_correlation(covariance, mean)
    product = np.zeros_like(weights)
    at_lag_0 = sum(value for name, value in squared.of.items() if name != RESIDUAL)
    if isinstance(kernel := covariance.variances.kernel, GraphKernel):
        of_field = squared.of[FIELD]
        totals = indicators(design.visit).T @ (relative[:, None] * weights[: design.n_obs])
        by_visit, own = _times_square(GraphPrior(1.0, kernel, design.visits), totals)
        product[: design.n_obs] = of_field * relative[:, None] * by_visit[design.visit]
        at_lag_0 += of_field * (own[design.visit] - 1)
        squared = replace(squared, of={**squared.of, FIELD: 0.0})
    product += covariance.at(squared).multiply(weights)
    # The mean fixes a trial's own variance, so only pairs of different trials count.
    diagonal = (1 + at_lag_0 * relative**2) / design.trials
    product[: design.n_obs] -= diagonal[:, None] * weights[: design.n_obs]
    values, vectors = np.linalg.eigh(weights.T @ product / 2)
    return vectors * np.maximum(values, 0) @ vectors.T


def _times_square(prior: GraphPrior, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """C^2 b and the diagonal of C^2, for a graph's C. Its square has no sparse precision.

    For a draw u of the field, the expectation of ``u * (C (u * b))`` is C^2 b.
    """
    rng = np.random.default_rng(0)
    draws = [prior.draw(len(b), rng) for _ in range(SQUARING_DRAWS)]
    product = np.mean([u * prior.multiply(u * b) for u in draws], axis=0)
    return product, np.mean(np.hstack(draws) ** 2, axis=1) * prior.icar.variances[prior.area]


def _squared_correlation(covariance: WorkingCovariance, mean: np.ndarray) -> Variances:
    """Of the latent values, a component at a time; the products of two components are left out."""
    variances = covariance.variances
    shared = {name: value for name, value in variances.of.items() if name != RESIDUAL}
    total = sum(shared.values())
    typical = total * mean_square(covariance.structure.design, covariance.loadings)
    to_latent = threshold_curve(mean).of_gaussians(typical) / total if total > 0 else 0.0
    squares = {name: (to_latent * value) ** 2 for name, value in shared.items()}
    kernel = variances.kernel
    if isinstance(kernel, Kernel):
        kernel = _squared(kernel)
    return replace(variances, kernel=kernel, of=squares | {RESIDUAL: 1.0})


def _squared(kernel: Kernel) -> Kernel:
    """The kernel of the same family that is nearest to its square.

    The two agree at lag 0, where they are 1 / e, and one step of time apart. In space, that is
    exact for the exponential.
    """

    def distance_at(correlation: float) -> float:
        return optimize.brentq(lambda h: kernel.form.shape(np.array(h)) - correlation, 0, 3)

    shrink = distance_at(np.exp(-1 / 2)) / distance_at(np.exp(-1))
    lasting, carryover = kernel.lasting, kernel.carryover
    return replace(
        kernel,
        ranges=tuple(shrink * length for length in kernel.ranges),
        lasting=lasting**2,
        carryover=carryover * (2 * lasting + (1 - lasting) * carryover) / (1 + lasting),
    )
