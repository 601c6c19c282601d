"""Prior sensitivity with no refit: raise a prior to a power, and reweight the draws."""

from typing import Any

import numpy as np
import xarray as xr

from qlbayes.errors import DataError, warn
from qlbayes.studies.options import ANSWER

LEAST_ESS = 100


def power_scaling(fit: Any, powers: list[float], level: float) -> xr.Dataset:
    """By ArviZ's Pareto-smoothed weights (Kallioinen et al. 2024), for all priors and for each."""
    from arviz_stats.base import array_stats

    if not all(isinstance(power, int | float | np.number) and power > 0 for power in powers):
        raise DataError(f"Each power must be above 0, and is best near 1; got {powers!r}.")
    draws, terms = fit.core.coefficient_draws(), fit.core.design.terms
    logs = fit.core.log_priors()
    logs = {"all": np.sum(list(logs.values()), axis=0), **logs}
    values = np.empty((len(ANSWER), len(terms), len(logs), len(powers)))
    pareto_k, size = np.zeros((2, len(logs), len(powers)))
    for (i, log_prior), (j, power) in (
        (a, b) for a in enumerate(logs.values()) for b in enumerate(powers)
    ):
        weights = np.ones(len(draws))
        if power != 1 and np.ptp(log_prior) > 0:
            smoothed = array_stats.power_scale_lw(log_prior, power)
            raw = ((power - 1) * log_prior)[None]
            pareto_k[i, j] = array_stats.pareto_khat(
                raw - raw.max(), r_eff=1, tail="right", log_weights=True
            )
            weights = np.exp(smoothed - smoothed.max())
        weights /= weights.sum()
        size[i, j], mean = 1 / np.sum(weights**2), weights @ draws
        tails = [(1 - level) / 2, (1 + level) / 2]
        ends = np.quantile(draws, tails, axis=0, weights=weights, method="inverted_cdf")
        p = 2 * np.minimum(weights @ (draws > 0), weights @ (draws < 0))
        values[..., i, j] = mean, np.sqrt(weights @ (draws - mean) ** 2), p, *ends
    reliable = (pareto_k <= min(0.7, 1 - 1 / np.log10(len(draws)))) & (
        size >= min(LEAST_ESS, len(draws) / 2)
    )
    if not reliable.all():
        warn(
            f"The importance weights are unreliable in {np.sum(~reliable)} of {reliable.size} "
            f"cases (see 'reliable'). Use powers nearer 1, or refit with priors={{...}}."
        )
    dims = ("prior", "power")
    result = xr.Dataset(
        {name: (("term", *dims), array) for name, array in zip(ANSWER, values)},
        {"term": terms, "prior": list(logs), "power": powers},
    )
    passed = np.full(reliable.shape, fit.check()["passed"].all())
    return result.assign(
        pareto_k=(dims, pareto_k), reliable=(dims, reliable), checks_passed=(dims, passed)
    )
