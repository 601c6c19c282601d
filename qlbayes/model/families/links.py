"""The links for yes/no outcomes.

Each is given by the log odds that a linear predictor implies. The mean, the SD and the
residuals all follow from those, and stay accurate where the probability is near 0 or 1.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special


class BinaryLink(ABC):
    """Maps a linear predictor `eta` to a probability."""

    noise_sd: float  # of the latent noise whose distribution function is the inverse link

    @abstractmethod
    def log_odds(self, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def log_odds_slope(self, eta: np.ndarray) -> np.ndarray | float:
        """d log odds / d eta."""

    @abstractmethod
    def from_log_odds(self, log_odds: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def marginal(self, eta: np.ndarray, sd: float) -> np.ndarray:
        """The link of the probability, averaged over normal noise of this SD in `eta`."""

    @abstractmethod
    def symbolic_log_odds(self, pm: Any, eta: Any) -> Any:
        """`log_odds` inside a PyMC model."""


class Logit(BinaryLink):
    """p = 1 / (1 + exp(-eta))."""

    noise_sd = np.pi / np.sqrt(3)

    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def log_odds_slope(self, eta: np.ndarray) -> float:
        return 1.0

    def from_log_odds(self, log_odds: np.ndarray) -> np.ndarray:
        return log_odds

    def marginal(self, eta: np.ndarray, sd: float) -> np.ndarray:
        z, weights = _normal_rule(sd, smooth_to=np.pi)
        # By symmetry, integrate the rarer outcome's probability, which is accurate in the tail.
        rarer = special.expit(sd * z - np.abs(eta)[..., None]) @ weights
        return -np.sign(eta) * special.logit(np.maximum(rarer, _TINY))

    def symbolic_log_odds(self, pm: Any, eta: Any) -> Any:
        return eta


class Probit(BinaryLink):
    """p = Phi(eta), the normal distribution function."""

    noise_sd = 1.0

    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        return special.log_ndtr(eta) - special.log_ndtr(-eta)

    def log_odds_slope(self, eta: np.ndarray) -> np.ndarray:
        log_density = -(eta**2 + np.log(2 * np.pi)) / 2
        return np.exp(log_density - special.log_ndtr(eta) - special.log_ndtr(-eta))

    def from_log_odds(self, log_odds: np.ndarray) -> np.ndarray:
        return -np.sign(log_odds) * special.ndtri_exp(special.log_expit(-np.abs(log_odds)))

    def marginal(self, eta: np.ndarray, sd: float) -> np.ndarray:
        return eta / np.sqrt(1 + sd**2)  # two normal noises add to one

    def symbolic_log_odds(self, pm: Any, eta: Any) -> Any:
        normal = pm.Normal.dist()
        return pm.logcdf(normal, eta) - pm.logcdf(normal, -eta)


class ComplementaryLogLog(BinaryLink):
    """p = 1 - exp(-exp(eta)): the chance that a Poisson count of mean exp(eta) is above 0."""

    noise_sd = np.pi / np.sqrt(6)

    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        rate = _rate(eta)
        return np.log(-np.expm1(-rate)) + rate

    def log_odds_slope(self, eta: np.ndarray) -> np.ndarray:
        rate = _rate(eta)
        return rate / -np.expm1(-rate)

    def from_log_odds(self, log_odds: np.ndarray) -> np.ndarray:
        return np.log(np.logaddexp(0, log_odds))

    def marginal(self, eta: np.ndarray, sd: float) -> np.ndarray:
        z, weights = _normal_rule(sd, smooth_to=np.pi / 2)
        rate = _rate(eta[..., None] + sd * z)
        log_yes = np.log(-np.expm1(-rate) @ weights)
        log_no = special.logsumexp(np.log(weights) - rate, axis=-1)
        return self.from_log_odds(log_yes - log_no)

    def symbolic_log_odds(self, pm: Any, eta: Any) -> Any:
        rate = pm.math.exp(eta)
        return pm.math.log1mexp(-rate) + rate


BINARY_LINKS = {"logit": Logit(), "probit": Probit(), "cloglog": ComplementaryLogLog()}
_TINY = 1e-300  # near the smallest float, so that a logarithm stays finite


def _rate(eta: np.ndarray) -> np.ndarray:
    """exp(eta), within what a float holds."""
    return np.exp(np.clip(eta, np.log(_TINY), -np.log(_TINY)))


def _normal_rule(sd: float, smooth_to: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of the trapezoid rule for E f(sd * Z), with Z standard normal.

    If f is analytic within `smooth_to` of the real line, the error is about
    ``exp(-2 pi smooth_to / (sd * step))``. So the step shrinks with `sd`, which keeps the rule
    accurate where Gauss-Hermite fails.
    """
    widest_step = 0.6  # integrates the normal density itself to machine precision
    step = min(widest_step, 0.8 * smooth_to / np.pi / sd)  # an error of exp(-25)
    reach = 7.5  # the normal tail beyond it holds 3e-14
    # In a far tail f grows like exp(sd * z), which moves the integrand's peak up by sd.
    z = np.arange(-reach, reach + min(sd, 10), step)
    return z, np.exp(-(z**2) / 2) * step / np.sqrt(2 * np.pi)
