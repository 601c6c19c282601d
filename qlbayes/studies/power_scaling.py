"""Prior sensitivity with no refit: raise a prior to a power, and reweight the draws."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from qlbayes.errors import DataError, warn
from qlbayes.fitting.core import ANSWER

LEAST_ESS = 100  # of the weighted draws; a mean then has an error of a tenth of its SD
LARGEST_K = 0.7  # of the weights' Pareto tail (Vehtari et al. 2024)


class Weights(NamedTuple):
    values: np.ndarray  # they sum to 1
    pareto_k: float

    @property
    def reliable(self) -> bool:
        """By the tail, whose limit is lower for few draws, and by the effective sample size."""
        draws = len(self.values)
        light_tail = self.pareto_k <= min(LARGEST_K, 1 - 1 / np.log10(draws))
        return bool(light_tail and 1 / np.sum(self.values**2) >= min(LEAST_ESS, draws / 2))


def power_scaling(core: Any, powers: list[float], level: float) -> xr.Dataset:
    """A Bayesian fit's answers with all priors, and then each, raised to each power."""
    if not all(isinstance(power, int | float | np.number) and power > 0 for power in powers):
        raise DataError(f"Each power must be above 0, and is best near 1; got {powers!r}.")
    plain = ~core.design.in_smooth  # a smooth's coefficients mean nothing one by one
    draws = core.coefficient_draws()[:, plain]
    log_priors = core.log_priors()
    log_priors = {"all": np.sum(list(log_priors.values()), axis=0), **log_priors}
    shape = (len(log_priors), len(powers))
    answers = np.empty((len(ANSWER), draws.shape[1], *shape))
    pareto_k = np.empty(shape)
    reliable = np.empty(shape, dtype=bool)
    for i, log_prior in enumerate(log_priors.values()):
        for j, power in enumerate(powers):
            weights = _weights(log_prior, power)
            answers[..., i, j] = _weighted_answers(draws, weights.values, level)
            pareto_k[i, j] = weights.pareto_k
            reliable[i, j] = weights.reliable
    if not reliable.all():
        warn(
            f"The importance weights are unreliable in {np.sum(~reliable)} of {reliable.size} "
            f"cases (see 'reliable'). Use powers nearer 1, or refit with priors={{...}}."
        )
    dims = ("prior", "power")
    result = xr.Dataset(
        {name: (("term", *dims), values) for name, values in zip(ANSWER, answers)},
        {"term": np.array(core.design.terms)[plain], "prior": list(log_priors), "power": powers},
    )
    return result.assign(
        pareto_k=(dims, pareto_k),
        reliable=(dims, reliable),
        checks_passed=(dims, np.full(shape, core.passed())),
    )


def _weights(log_prior: np.ndarray, power: float) -> Weights:
    """``prior ** (power - 1)`` at each draw, smoothed by ArviZ (Kallioinen et al. 2024)."""
    from arviz_stats.base import array_stats

    if power == 1 or np.ptp(log_prior) == 0:
        return Weights(np.full(len(log_prior), 1 / len(log_prior)), pareto_k=0.0)
    raw = (power - 1) * log_prior[None]
    k = array_stats.pareto_khat(raw - raw.max(), r_eff=1, tail="right", log_weights=True)
    smoothed = array_stats.power_scale_lw(log_prior, power)
    weights = np.exp(smoothed - smoothed.max())
    return Weights(weights / weights.sum(), float(k))


def _weighted_answers(draws: np.ndarray, weights: np.ndarray, level: float) -> list[np.ndarray]:
    """The columns `ANSWER`, each by term."""
    mean = weights @ draws
    sd = np.sqrt(weights @ (draws - mean) ** 2)
    in_tail = np.minimum(weights @ (draws > 0), weights @ (draws < 0))
    p = 2 * np.maximum(in_tail, 1 / len(draws))  # the draws cannot show less than one of them
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(draws, tails, axis=0, weights=weights, method="inverted_cdf")
    return [mean, sd, p, lower, upper]
