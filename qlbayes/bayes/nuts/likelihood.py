"""The log likelihood, less its constant, and its score: its derivative in each row's `eta`.

The usual families have compiled loops. Any other is taken from the family's own PyMC variable,
which is slower but needs no code here.
"""

import math
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from qlbayes.bayes.nuts.loops import loop
from qlbayes.model.families import Family

NO_LOOP, LOGIT, PROBIT, CLOGLOG, POISSON = range(5)
LOOPS = {
    ("binomial", "logit"): LOGIT,
    ("binomial", "probit"): PROBIT,
    ("binomial", "cloglog"): CLOGLOG,
    ("poisson", "log"): POISSON,
}
_COMPILING = threading.Lock()  # PyTensor's compiler is not thread-safe


@loop
def log_likelihood(
    which: int, eta: np.ndarray, y: np.ndarray, trials: np.ndarray, score: np.ndarray
) -> float:
    """That of the loop `which`, which also fills `score`. `NO_LOOP` gives 0, and leaves it."""
    if which == LOGIT:
        return _logit(eta, y, trials, score)
    if which == PROBIT:
        return _probit(eta, y, trials, score)
    if which == CLOGLOG:
        return _cloglog(eta, y, trials, score)
    if which == POISSON:
        return _poisson(eta, y, score)
    return 0.0


@loop
def _logit(eta: np.ndarray, y: np.ndarray, trials: np.ndarray, score: np.ndarray) -> float:
    """``y * eta - trials * log(1 + exp(eta))``."""
    total = 0.0
    product = 1.0
    for i in range(len(y)):
        capped = min(eta[i], 100.0)  # from there on, log(1 + odds) is eta to the last bit
        odds = np.exp(capped)
        total += y[i] * eta[i] - trials[i] * (eta[i] - capped)
        if trials[i] == 1:
            product *= 1 + odds
        else:
            total -= trials[i] * np.log1p(odds)
        if product > 1e200:  # one logarithm serves many rows
            total -= np.log(product)
            product = 1.0
        score[i] = y[i] - trials[i] * odds / (1 + odds)
    return total - np.log(product)


@loop
def _probit(eta: np.ndarray, y: np.ndarray, trials: np.ndarray, score: np.ndarray) -> float:
    """``y * log Phi(eta) + (trials - y) * log Phi(-eta)``."""
    total = 0.0
    for i in range(len(y)):
        score[i] = 0.0
        for sign, count in ((1.0, y[i]), (-1.0, trials[i] - y[i])):
            if count > 0:
                log_p, slope = _log_normal_cdf(sign * eta[i])
                total += count * log_p
                score[i] += count * sign * slope
    return total


@loop
def _log_normal_cdf(x: float) -> tuple[float, float]:
    """log Phi(x), and its slope phi(x) / Phi(x)."""
    log_phi = -(x * x + np.log(2 * np.pi)) / 2
    if x < -35:  # Phi soon underflows; this is Abramowitz and Stegun's series 26.2.12
        ratio = (1 - (1 - (3 - 15 / (x * x)) / (x * x)) / (x * x)) / -x
        return log_phi + np.log(ratio), 1 / ratio
    p = math.erfc(-x / np.sqrt(2)) / 2
    return np.log(p), np.exp(log_phi) / p


@loop
def _cloglog(eta: np.ndarray, y: np.ndarray, trials: np.ndarray, score: np.ndarray) -> float:
    """``y * log(1 - exp(-rate)) - (trials - y) * rate``, with ``rate = exp(eta)``."""
    total = 0.0
    for i in range(len(y)):
        rate = np.exp(min(eta[i], 600.0))  # short of overflow
        score[i] = -(trials[i] - y[i]) * rate
        total += score[i]
        if y[i] > 0 and eta[i] < -40:  # the probability is the rate, to the last bit
            total += y[i] * eta[i]
            score[i] += y[i]
        elif y[i] > 0:
            p = -np.expm1(-rate)
            total += y[i] * np.log(p)
            score[i] += y[i] * rate * (1 - p) / p
    return total


@loop
def _poisson(eta: np.ndarray, y: np.ndarray, score: np.ndarray) -> float:
    """``y * eta - exp(eta)``."""
    total = 0.0
    for i in range(len(y)):
        mean = np.exp(eta[i])
        total += y[i] * eta[i] - mean
        score[i] = y[i] - mean
    return total


def from_pymc(family: Family, y: np.ndarray, trials: np.ndarray) -> Callable[[np.ndarray], Any]:
    """A function from `eta` to the log likelihood and the score, for a family with no loop."""
    with _COMPILING:
        shared = _compile(family)
        function = shared.copy()  # each chain needs its own storage
    return lambda eta: function(eta, y, trials)


@cache
def _compile(family: Family) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    eta, y, trials = pt.dvectors("eta", "y", "trials")
    with pm.Model(check_bounds=False):
        total = pm.logp(family.observe(pm, eta, trials), y).sum()
        return pm.compile([eta, y, trials], [total, pt.grad(total, eta)], on_unused_input="ignore")
