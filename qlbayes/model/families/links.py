"""The links, each with its average over normal noise in the linear predictor `eta`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize, special

Spread = float | np.ndarray  # an SD: one for all rows, or one for each
INTERPOLATE_FROM = 150  # values of eta; for fewer, integrating each is quicker


class Link(ABC):
    """Maps a linear predictor `eta` to the mean of a trial."""

    mean_range: tuple[float, float]
    largest_sd: float  # of latent noise, beyond which the data could tell no difference
    collapsible = False  # whether `marginal` only adds a constant
    has_units = False  # whether `eta` is in the units of the response

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def eta(self, mean: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, eta: np.ndarray) -> np.ndarray:
        """d mean / d eta."""

    @abstractmethod
    def marginal(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        """The link of the mean, averaged over normal noise of this SD in `eta`."""

    @abstractmethod
    def conditional(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        """The inverse of `marginal`."""

    def exposure(self, offset: np.ndarray) -> Spread:
        """The factor by which each offset multiplies the mean, relative to the average row."""
        return 1.0

    def flat_eta(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """An intercept plus the offset, which gives about the observed mean."""
        mean_offset = trials @ offset / trials.sum()
        return self.eta(y.sum() / trials.sum()) + offset - mean_offset


class Identity(Link):
    """mean = eta."""

    mean_range = (-np.inf, np.inf)
    largest_sd = 1000.0  # times the SD of the response
    collapsible = True
    has_units = True

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta + 0.0  # a copy, as the other links give

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return mean + 0.0

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return np.ones(np.shape(eta))

    def marginal(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        return eta + np.zeros(np.shape(sd))

    def conditional(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        return self.marginal(eta, sd)


class Log(Link):
    """mean = exp(eta)."""

    mean_range = (0, np.inf)
    largest_sd = 5.0
    collapsible = True

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def marginal(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        return eta + sd**2 / 2  # the mean of a lognormal

    def conditional(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        return eta - sd**2 / 2

    def exposure(self, offset: np.ndarray) -> np.ndarray:
        return np.exp(offset) / np.exp(offset).mean()

    def flat_eta(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.log(y.sum()) - special.logsumexp(offset) + offset


class BinaryLink(Link):
    """A link for yes/no outcomes, given by the log odds that `eta` implies.

    The mean, the SD and the residuals all follow from those, and stay accurate near 0 and 1.
    """

    mean_range = (0, 1)
    largest_sd = 20.0  # the outcomes are then all but a thresholded field
    sharpness = 1  # how sharply the mean bends, relative to the logit's
    noise_sd: float  # of the latent noise whose distribution function is the inverse link

    @abstractmethod
    def log_odds(self, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def log_odds_slope(self, eta: np.ndarray) -> np.ndarray | float:
        """d log odds / d eta."""

    @abstractmethod
    def from_log_odds(self, log_odds: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def symbolic_log_odds(self, pm: Any, eta: Any) -> Any:
        """`log_odds` inside a PyMC model."""

    @abstractmethod
    def _averaged(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        """`marginal`, row by row."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(self.log_odds(eta))

    def eta(self, mean: np.ndarray) -> np.ndarray:
        return self.from_log_odds(special.logit(mean))

    def sd(self, eta: np.ndarray) -> np.ndarray:
        """sqrt(p (1 - p))."""
        root_odds = np.exp(-np.abs(self.log_odds(eta)) / 2)  # of the rarer outcome
        return root_odds / (1 + root_odds**2)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self.sd(eta) ** 2 * self.log_odds_slope(eta)

    def marginal(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        if np.ptp(sd) > 0:
            return self._over_several_sds(eta, np.asarray(sd))
        sd = float(np.max(sd))
        if sd == 0:
            return eta
        if self.sharpness and eta.size > INTERPOLATE_FROM and np.ptp(eta) > 0:
            degree = self._degree(np.ptp(eta), sd)
            if degree < INTERPOLATE_FROM:
                span = [eta.min(), eta.max()]
                return np.polynomial.Chebyshev.interpolate(self._averaged, degree, span, (sd,))(eta)
        return self._averaged(eta, sd)

    def _degree(self, span: float, sd: float) -> int:
        """Of a polynomial that has 8 digits of `marginal`, which is smoother for a larger sd."""
        return self.sharpness * int(12 + 3 * span / np.hypot(1, sd / 2))

    def _over_several_sds(self, eta: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """By Chebyshev interpolation in both arguments, where that is the quicker."""
        degrees = [self._degree(np.ptp(values), sd.min()) for values in (eta, sd)]
        is_short = np.size(eta) < 4 * degrees[0] * degrees[1] or max(degrees) > INTERPOLATE_FROM
        if not self.sharpness or is_short or np.ptp(eta) == 0:
            return self._averaged(*np.broadcast_arrays(eta, sd))
        nodes = [chebyshev.chebpts1(degree) for degree in degrees]
        grids = (v.min() + np.ptp(v) * (x + 1) / 2 for v, x in zip((eta, sd), nodes))
        table = self._averaged(*np.meshgrid(*grids, indexing="ij"))
        to_eta, to_sd = (np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)) for x in nodes)
        at_eta, at_sd = (2 * (v - v.min()) / np.ptp(v) - 1 for v in (eta, sd))
        by_sd = chebyshev.chebvander(at_sd, degrees[1] - 1)
        coefficients = to_eta @ table @ to_sd.T
        needed = np.flatnonzero(np.abs(coefficients).max(axis=1) > 1e-8).max(initial=1) + 1
        in_eta = np.tensordot(coefficients[:needed], by_sd, (1, -1))
        return chebyshev.chebval(at_eta, in_eta, tensor=False)

    def conditional(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        if np.ptp(sd) > 0:
            start = eta * np.hypot(1, sd / self.noise_sd)  # exact for the probit
            return optimize.newton(lambda at: self._averaged(at, sd) - eta, start, tol=1e-7)
        sd = float(np.max(sd))
        # A fixed grid, fine near 0 and wide in the tails, so that no row depends on the others.
        grid = np.sinh(np.linspace(-4.5, 4.5, 145)) * np.hypot(1, sd / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            averaged = self.marginal(grid, sd)
        usable = np.isfinite(averaged) & (np.diff(averaged, prepend=-np.inf) > 0)
        return np.interp(eta, averaged[usable], grid[usable])


class Logit(BinaryLink):
    """p = 1 / (1 + exp(-eta))."""

    noise_sd = np.pi / np.sqrt(3)

    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def log_odds_slope(self, eta: np.ndarray) -> float:
        return 1.0

    def from_log_odds(self, log_odds: np.ndarray) -> np.ndarray:
        return log_odds

    def _averaged(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        noise, weights = _normal_rule(sd, smooth_to=np.pi)
        # By symmetry, integrate the rarer outcome's probability, which is accurate in the tail.
        rarer = special.expit(noise - np.abs(eta)[..., None]) @ weights
        return -np.sign(eta) * special.logit(np.maximum(rarer, _TINY))

    def symbolic_log_odds(self, pm: Any, eta: Any) -> Any:
        return eta


class Probit(BinaryLink):
    """p = Phi(eta), the normal distribution function."""

    noise_sd = 1.0
    sharpness = 0  # its average has a closed form, so nothing is interpolated

    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        return special.log_ndtr(eta) - special.log_ndtr(-eta)

    def log_odds_slope(self, eta: np.ndarray) -> np.ndarray:
        log_density = -(eta**2 + np.log(2 * np.pi)) / 2
        return np.exp(log_density - special.log_ndtr(eta) - special.log_ndtr(-eta))

    def from_log_odds(self, log_odds: np.ndarray) -> np.ndarray:
        return -np.sign(log_odds) * special.ndtri_exp(special.log_expit(-np.abs(log_odds)))

    def _averaged(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        return eta / np.sqrt(1 + sd**2)  # two normal noises add to one

    def symbolic_log_odds(self, pm: Any, eta: Any) -> Any:
        normal = pm.Normal.dist()
        return pm.logcdf(normal, eta) - pm.logcdf(normal, -eta)


class ComplementaryLogLog(BinaryLink):
    """p = 1 - exp(-exp(eta)): the chance that a Poisson count of mean exp(eta) is above 0."""

    noise_sd = np.pi / np.sqrt(6)
    sharpness = 2

    def log_odds(self, eta: np.ndarray) -> np.ndarray:
        rate = _rate(eta)
        return np.log(-np.expm1(-rate)) + rate

    def log_odds_slope(self, eta: np.ndarray) -> np.ndarray:
        rate = _rate(eta)
        return rate / -np.expm1(-rate)

    def from_log_odds(self, log_odds: np.ndarray) -> np.ndarray:
        return np.log(np.logaddexp(0, log_odds))

    def _averaged(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        noise, weights = _normal_rule(sd, smooth_to=np.pi / 2)
        rate = _rate(eta[..., None] + noise)
        log_yes = np.log(-np.expm1(-rate) @ weights)
        log_no = special.logsumexp(np.log(weights) - rate, axis=-1)
        return self.from_log_odds(log_yes - log_no)

    def symbolic_log_odds(self, pm: Any, eta: Any) -> Any:
        rate = pm.math.exp(eta)
        return pm.math.log1mexp(-rate) + rate


BINARY_LINKS = {"logit": Logit(), "probit": Probit(), "cloglog": ComplementaryLogLog()}
LINKS: dict[str, Link] = {**BINARY_LINKS, "log": Log(), "identity": Identity()}
_TINY = 1e-300  # near the smallest float, so that a logarithm stays finite


def _rate(eta: np.ndarray) -> np.ndarray:
    """exp(eta), within what a float holds."""
    return np.exp(np.clip(eta, np.log(_TINY), -np.log(_TINY)))


def _normal_rule(sd: Spread, smooth_to: float) -> tuple[np.ndarray, np.ndarray]:
    """Values of sd * Z, and weights, of the trapezoid rule for E f(sd * Z), with Z standard normal.

    If f is analytic within `smooth_to` of the real line, the error is about
    ``exp(-2 pi smooth_to / (sd * step))``. So the step shrinks with `sd`, which keeps the rule
    accurate where Gauss-Hermite fails.
    """
    largest = float(np.max(sd))
    widest_step = 0.6  # integrates the normal density itself to machine precision
    step = min(widest_step, 0.8 * smooth_to / np.pi / largest)  # an error of exp(-25)
    reach = 7.5  # the normal tail beyond it holds 3e-14
    # In a far tail f grows like exp(sd * z), which moves the integrand's peak up by sd.
    z = np.arange(-reach, reach + min(largest, 10), step)
    return np.multiply.outer(sd, z), np.exp(-(z**2) / 2) * step / np.sqrt(2 * np.pi)
