"""The log likelihood, less its constant, and its score: its derivative in each row's `eta`.

The package's own families have a compiled loop. Any other is differenced in NumPy, which is slower
but needs no code here.
"""

import math

import numpy as np

from qlbayes.jit import inner
from qlbayes.model.families import Family
from qlbayes.model.families.binomial import Binomial
from qlbayes.model.families.gaussian import Gaussian
from qlbayes.model.families.negative_binomial import NegativeBinomial
from qlbayes.model.families.poisson import Poisson

NO_LOOP, LOGIT, PROBIT, CLOGLOG, POISSON, NEGATIVE_BINOMIAL, GAUSSIAN = range(7)
LOOPS = {  # by the class itself, since a subclass may have another likelihood
    (Binomial, "logit"): LOGIT,
    (Binomial, "probit"): PROBIT,
    (Binomial, "cloglog"): CLOGLOG,
    (Poisson, "log"): POISSON,
    (NegativeBinomial, "log"): NEGATIVE_BINOMIAL,
    (Gaussian, "identity"): GAUSSIAN,
}
ROW = np.dtype([(name, float) for name in ("y", "trials", "offset", "eta", "score")])
# The relative step of a central difference. An error in the gradient costs NUTS speed, not truth.
STEP = 1e-5


@inner
def log_likelihood(which: int, rows: np.ndarray, parameter: float) -> tuple[float, float]:
    """That of the loop `which`, and its derivative in the family's parameter; fills the scores."""
    total = in_parameter = 0.0
    product = 1.0  # one logarithm serves many rows
    for i in range(len(rows)):
        row = rows[i]
        y, trials, eta = row.y, row.trials, row.eta
        if which == LOGIT:  # y eta - trials log(1 + exp(eta))
            capped = 100.0 if eta > 100 else eta  # from there on, log(1 + odds) is eta
            odds = math.exp(capped)
            total += y * eta - trials * (eta - capped)
            if trials == 1 and product < 1e200:
                product *= 1 + odds
            else:
                total -= trials * math.log1p(odds) + (math.log(product) if product > 1 else 0.0)
                product = 1.0
            row.score = y - trials * odds / (1 + odds)
        elif which == PROBIT:  # y log Phi(eta) + (trials - y) log Phi(-eta)
            row.score = 0.0
            for sign in range(-1, 2, 2):
                count = y if sign > 0 else trials - y
                if count > 0:
                    log_p, slope = _log_normal_cdf(sign * eta)
                    total += count * log_p
                    row.score += count * sign * slope
        elif which == CLOGLOG:  # y log(1 - exp(-rate)) - (trials - y) rate
            rate = math.exp(600.0 if eta > 600 else eta)  # short of overflow
            row.score = -(trials - y) * rate
            total += row.score
            if y > 0 and eta < -40:  # the probability is the rate, to the last bit
                total += y * eta
                row.score += y
            elif y > 0:
                p = -math.expm1(-rate)
                total += y * math.log(p)
                row.score += y * rate * (1 - p) / p
        elif which == POISSON:
            mean = math.exp(eta)
            total += y * eta - mean
            row.score = y - mean
        elif which == NEGATIVE_BINOMIAL:  # the parameter is the shape
            mean = math.exp(eta)
            log_inflation = math.log1p(mean / parameter)
            total += y * eta - (y + parameter) * log_inflation
            row.score = parameter * (y - mean) / (parameter + mean)
            in_parameter += mean * (y + parameter) / (parameter + mean) / parameter - log_inflation
            if y > 1:
                rising, slope = _log_rising(parameter, y)
                total += rising
                in_parameter += slope
        elif which == GAUSSIAN:  # the parameter is sigma
            standardised = (y - eta) / parameter
            total -= standardised * standardised / 2
            row.score = standardised / parameter
            in_parameter += (standardised * standardised - 1) / parameter
    if which == GAUSSIAN:
        total -= len(rows) * math.log(parameter)
    return total - math.log(product), in_parameter


@inner
def _log_normal_cdf(x: float) -> tuple[float, float]:
    """log Phi(x), and its slope phi(x) / Phi(x)."""
    log_phi = -(x * x + math.log(2 * math.pi)) / 2
    if x < -35:  # Phi soon underflows; this is Abramowitz and Stegun's series 26.2.12
        ratio = (1 - (1 - (3 - 15 / (x * x)) / (x * x)) / (x * x)) / -x
        return log_phi + math.log(ratio), 1 / ratio
    p = math.erfc(-x / math.sqrt(2.0)) / 2
    return math.log(p), math.exp(log_phi) / p


@inner
def _log_rising(shape: float, y: float) -> tuple[float, float]:
    """``log(Gamma(shape + y) / Gamma(shape) / shape**y)``, and its slope in the shape.

    The first ten factors are multiplied out, and the rest come from Stirling's series.
    """
    product, slope = 1.0, 0.0
    for j in range(1, 10 if y > 10 else int(y)):
        product *= 1 + j / shape
        slope -= j / (shape * (shape + j))
    total = math.log(product)
    if y > 10:
        for sign in range(-1, 2, 2):
            k = y if sign > 0 else 10.0
            inverse = 1 / (shape + k)
            square = inverse * inverse
            log_ratio = math.log1p(k / shape)
            series = inverse * (1 / 12 - square * (1 / 360 - square / 1260))
            total += sign * ((shape + k - 0.5) * log_ratio - k + series)
            series = inverse / 2 + square * (1 / 12 - square * (1 / 120 - square / 252))
            slope += sign * (log_ratio - k / shape - series)
    return total, slope


def by_differences(family: Family, rows: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """For a family with no loop: the log likelihood, and then its slope in each parameter.

    It fills the scores.
    """

    def each(eta: np.ndarray, values: np.ndarray) -> np.ndarray:
        at = family.at({parameter.name: v for parameter, v in zip(family.parameters, values)})
        return at.log_density(rows["y"], rows["trials"], eta)

    eta, step = rows["eta"], STEP * family.unit
    with np.errstate(all="ignore"):
        rows["score"] = (each(eta + step, parameters) - each(eta - step, parameters)) / (2 * step)
        slopes = [
            np.sum(each(eta, parameters + nudge) - each(eta, parameters - nudge)) / nudge.sum() / 2
            for nudge in np.diag(STEP * parameters)
        ]
        return np.array([each(eta, parameters).sum(), *slopes])
