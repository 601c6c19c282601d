"""What was computed at some values of the hyperparameters, kriged to all others."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from qlbayes.ep.mode import Quadratic, positive

RANGE = 8.0  # of the kriging kernel, in posterior SDs
SILL = 6.0  # the SD of the log likelihood's departure from a quadratic, over that range
TREND_SDS = (10.0, 1.0, 0.3)  # of changes to the quadratic's constant, slopes and curvatures
NOISE = 0.03  # what EP's tolerance leaves in a log likelihood
# Far below the mode the surface may fall off a cliff, and its exact height does not matter. So a
# point's noise grows by this share of its further depth (Acerbi 2020).
NOISE_BY_DEPTH = 0.2


class Emulator:
    """`centre` and `root` are the posterior's mean and the Cholesky factor of its covariance."""

    def __init__(
        self,
        points: np.ndarray,
        log_likelihoods: np.ndarray,
        log_priors: np.ndarray,
        guess: Quadratic,
        centre: np.ndarray,
        root: np.ndarray,
    ) -> None:
        self._centre, self._whitening = centre, np.linalg.inv(root).T
        self._points = x = self._whiten(points)
        log_posteriors = log_likelihoods + log_priors
        depth = log_posteriors.max() - log_posteriors - (len(centre) / 2 + 3)
        noise = NOISE + NOISE_BY_DEPTH * np.maximum(depth, 0)
        covariance = _kernel(x, x) + np.diag(noise**2)
        self._inverse_root = linalg.inv(np.linalg.cholesky(covariance))
        self._highest = log_likelihoods.max()

        # The trend is the guess, corrected by the points, and then made concave.
        level = np.average(log_likelihoods - guess(points), weights=noise**-2)
        products = x @ x.T
        of_trend = sum(sd**2 * products**power for power, sd in enumerate(TREND_SDS))
        weights = np.linalg.solve(covariance + of_trend, log_likelihoods - guess(points) - level)
        slope = root.T @ (guess.slope - guess.curvature @ (centre - guess.centre))
        curvature = root.T @ guess.curvature @ root - 2 * TREND_SDS[2] ** 2 * (x.T * weights) @ x
        slope += TREND_SDS[1] ** 2 * weights @ x
        self._trend = Quadratic(0 * centre, slope, positive(curvature, 0))

        self._precision = self._inverse_root.T @ self._inverse_root
        self._to_mean = self._precision.sum(axis=0) / self._precision.sum()
        residuals = log_likelihoods - self._trend(x)
        self._level = self._to_mean @ residuals
        self._coefficients = self._precision @ (residuals - self._level)

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """It is held near the highest one seen, so that the prior's tails bound the posterior's."""
        x = self._whiten(points)
        kriged = self._level + self._trend(x) + _kernel(x, self._points) @ self._coefficients
        return np.minimum(kriged, self._highest + 2)

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Of ordinary kriging, as (point, evaluation): for anything else that varies smoothly."""
        simple = _kernel(self._whiten(points), self._points) @ self._precision
        return simple + np.outer(1 - simple.sum(axis=1), self._to_mean)

    def most_useful(self, points: np.ndarray, importance: np.ndarray, count: int) -> np.ndarray:
        """In turn, the point with the most importance times variance, given those before it."""
        x = self._whiten(points)
        explained = self._inverse_root @ _kernel(self._points, x)
        chosen = []
        for _ in range(count):
            variance = SILL**2 - np.sum(explained**2, axis=0)
            chosen.append(best := np.argmax(importance * variance))
            covariance = _kernel(x[[best]], x)[0] - explained[:, best] @ explained
            explained = np.vstack([explained, covariance / np.sqrt(variance[best] + NOISE**2)])
        return points[chosen]

    def _whiten(self, points: np.ndarray) -> np.ndarray:
        return (points - self._centre) @ self._whitening


def _kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Matérn's, of smoothness 5/2."""
    u = cdist(a, b) * (np.sqrt(5) / RANGE)
    return SILL**2 * (1 + u * (1 + u / 3)) * np.exp(-u)
